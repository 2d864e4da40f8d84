name: purchase
subject: {team: buyers}
object: {item: [lamp]}
budgets: {spend: 500}
steps:
  - at: shop
    permission: create_order
    capture: [order, total]
    contexts: [{name: in_stock, args: {item: {from: object.item}}}]
  - at: payments
    permission: pay
    times: {min: 1, max: 5}
    params:
      order: {from: captured.order}
      amount: {max: {from: captured.total}, budget: spend}
  - one_of:
      - {at: shop, permission: confirm, params: {order: {from: captured.order}}}
      - {at: shop, permission: cancel, params: {order: {from: captured.order}}}
