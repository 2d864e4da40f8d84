clients:
  buyer: {key: party.pub, attributes: {team: buyers}}
  auditor: {key: party.pub, attributes: {team: audit}}
resource_servers:
  shop: {url: "http://127.0.0.1:2", key: party.pub}
  payments: {url: "http://127.0.0.1:3", key: party.pub}
oracles:
  stock: {url: "http://127.0.0.1:4", contexts: [in_stock, on_sale]}
