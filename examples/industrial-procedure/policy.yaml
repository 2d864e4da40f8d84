name: batch
subject: {line: [mixing]}
object: {tank: [t1]}
lifetime: 8h
steps:
  - {at: valves, permission: close_inlet, params: {tank: {from: object.tank}}}
  - at: heater
    permission: heat
    params:
      tank: {from: object.tank}
      celsius: {min: 60, max: 80}
  - {at: mixer, permission: mix, times: 2, params: {tank: {from: object.tank}}}
  - at: valves
    permission: open_outlet
    params: {tank: {from: object.tank}}
    contexts:
      - {name: pressure_is_safe, args: {tank: {from: object.tank}}}
