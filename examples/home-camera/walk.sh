# A security service may look 100 times a day, and only while the owner is away.
keys as camera security-service
serve Caddyfile
camera=http://127.0.0.1:7494

grant 7495 security-service watch
expect context_denied $camera/snapshot
echo 'owner: away' >presence.yaml
expect ok             $camera/snapshot
expect route_unknown  $camera/recordings
echo 'owner: back home' >presence.yaml
expect context_denied $camera/snapshot
