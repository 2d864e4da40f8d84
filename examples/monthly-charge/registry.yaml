clients:
  streaming-app: {key: streaming-app.pub, attributes: {role: subscription}}
resource_servers:
  payments: {url: "http://127.0.0.1:7484", key: payments.pub}
oracles:
  activity: {url: "http://127.0.0.1:7486", contexts: [used_within_two_months]}
