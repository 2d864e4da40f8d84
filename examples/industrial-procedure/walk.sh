# Close the inlet, heat, mix twice, and drain only once the pressure has dropped.
keys as valves heater mixer batch-controller
serve Caddyfile
valves=http://127.0.0.1:7489/tanks/t1
heater=http://127.0.0.1:7490/tanks/t1
mixer=http://127.0.0.1:7491/tanks/t1

grant 7488 batch-controller batch --object tank=t1
expect wrong_step     -d '{"celsius": 70}' $heater/heat
expect ok             -X POST $valves/inlet/close
expect param_denied   -d '{"celsius": 120}' $heater/heat
expect ok             -d '{"celsius": 70}' $heater/heat
expect ok             -X POST $mixer/mix
expect wrong_step     -X POST $valves/outlet/open
expect ok             -X POST $mixer/mix
expect context_denied -X POST $valves/outlet/open
echo '{"t1": {"bar": 1.25}}' >sensors.json
expect ok             -X POST $valves/outlet/open
