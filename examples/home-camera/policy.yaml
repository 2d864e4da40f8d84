name: watch
subject: {role: [guard]}
frequency: daily
lifetime: 24h
steps:
  - {at: camera, permission: view, times: 100, contexts: [owner_is_away]}
