version: "2"
run:
  timeout: 10m
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - gocognit
    - gocritic
    - gosec
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
  settings:
    gocognit:
      min-complexity: 25
    nolintlint:
      require-explanation: true
      require-specific: true
      allow-unused: true
    gosec:
      excludes:
        # Operators name the files, programs and URLs in their config.
        - G204
        - G304
        - G702
        - G703
        - G704
  exclusions:
    presets:
      - std-error-handling
    rules:
      # Tests use seeded randomness and throwaway keys, and their rigs close
      # response bodies.
      - path: _test\.go
        linters: [gosec, bodyclose]
formatters:
  enable:
    - gofmt
