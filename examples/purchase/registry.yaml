clients:
  buyer: {key: buyer.pub, attributes: {team: buyers}}
resource_servers:
  shop: {url: "http://127.0.0.1:7498", key: shop.pub}
  payments: {url: "http://127.0.0.1:7499", key: payments.pub}
