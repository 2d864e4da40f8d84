clients:
  security-service: {key: security-service.pub, attributes: {role: guard}}
resource_servers:
  camera: {url: "http://127.0.0.1:7494", key: camera.pub}
oracles:
  home: {url: "http://127.0.0.1:7496", contexts: [owner_is_away]}
