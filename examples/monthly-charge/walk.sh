# A subscription may charge 10 once a month, and only a user who still uses it.
keys as payments streaming-app
serve Caddyfile
api=http://127.0.0.1:7484/accounts

grant 7485 streaming-app subscription --object account=alice
expect param_denied -d '{"amount": 12}' $api/alice/charges
expect param_denied -d '{"amount": 10}' $api/bob/charges
expect ok           -d '{"amount": 10}' $api/alice/charges
expect step_spent   -d '{"amount": 10}' $api/alice/charges

grant 7485 streaming-app subscription --object account=bob
expect context_denied -d '{"amount": 10}' $api/bob/charges
