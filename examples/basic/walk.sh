# Get a quote, then charge exactly 10, once, while the user is active.
keys as payments billing-app
serve ../../Caddyfile.example
api=http://127.0.0.1:7480/accounts

grant 7481 billing-app charge --object account=alice
expect wrong_step   -d '{"amount": 10}' $api/alice/charges
expect ok           $api/alice/quote
expect param_denied -d '{"amount": 99}' $api/alice/charges
expect ok           -d '{"amount": 10}' $api/alice/charges
expect step_spent   -d '{"amount": 10}' $api/alice/charges

grant 7481 billing-app charge --object account=bob
expect ok             $api/bob/quote
expect context_denied -d '{"amount": 10}' $api/bob/charges
