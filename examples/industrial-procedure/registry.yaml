clients:
  batch-controller: {key: batch-controller.pub, attributes: {line: mixing}}
resource_servers:
  valves: {url: "http://127.0.0.1:7489", key: valves.pub}
  heater: {url: "http://127.0.0.1:7490", key: heater.pub}
  mixer: {url: "http://127.0.0.1:7491", key: mixer.pub}
oracles:
  sensors: {url: "http://127.0.0.1:7492", contexts: [pressure_is_safe]}
