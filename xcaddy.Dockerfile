# Caddy with Stepgate, built from this checkout:
#
#   docker build -f xcaddy.Dockerfile -t stepgate .
#   docker run -v "$PWD/conf:/etc/caddy:ro" -v stepgate-data:/data -p 443:443 stepgate
#
# Keep /data: it holds the default ledger. User 65532 must be able to read the keys.
FROM golang:1.26 AS build
RUN go install github.com/caddyserver/xcaddy/cmd/xcaddy@v0.4.5
WORKDIR /src
COPY . .
# The module is unpublished. With a version, Go asks no proxy for a list of them.
RUN xcaddy build v2.11.9 --with github.com/stepgate/stepgate@v0.0.0=. --output caddy
RUN mkdir -p /state/data /state/config

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/caddy /usr/bin/caddy
COPY --from=build --chown=65532:65532 /state/data /data
COPY --from=build --chown=65532:65532 /state/config /config
ENV XDG_DATA_HOME=/data XDG_CONFIG_HOME=/config
USER 65532:65532
VOLUME /data
EXPOSE 80 443
ENTRYPOINT ["/usr/bin/caddy"]
CMD ["run", "--config", "/etc/caddy/Caddyfile"]
