clients:
  billing-app: {key: billing-app.pub, attributes: {team: billing}}
resource_servers:
  payments: {url: "http://127.0.0.1:7480", key: payments.pub}
oracles:
  activity: {url: "http://127.0.0.1:7482", contexts: [user_is_active]}
