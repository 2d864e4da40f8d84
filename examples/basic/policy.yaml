name: charge
subject: {team: [billing]}
object: {account: [alice, bob]}
lifetime: 1h
steps:
  - at: payments
    permission: quote
    params: {account: {from: object.account}}
  - at: payments
    permission: charge
    params:
      account: {from: object.account}
      amount: 10
    contexts:
      - name: user_is_active
        args: {user: {from: object.account}}
