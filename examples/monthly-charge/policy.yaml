name: subscription
subject: {role: [subscription]}
object: {account: "*"}
frequency: monthly
steps:
  - at: payments
    permission: charge
    params:
      account: {from: object.account}
      amount: 10
    contexts:
      - name: used_within_two_months
        args: {user: {from: object.account}}
