# twemproxy (Debian's `nutcracker`) spreading keys over three servers. Start them, then the proxy:
#
#   memcached -d -l 127.0.0.1 -p 11212
#   memcached -d -l 127.0.0.1 -p 11213
#   memcached -d -l 127.0.0.1 -p 11214
#   nutcracker -c docs/twemproxy.yml -a 127.0.0.1 -o /dev/stderr
#
# Clients connect to port 22121 and use the text protocol, the only one that twemproxy speaks.
# -a keeps the proxy's own statistics port on loopback.
cache:
  listen: 127.0.0.1:22121

  # Consistent hashing: when a server leaves, only its own keys move.
  distribution: ketama
  hash: md5

  # Milliseconds to wait for a server. Without it, one that hangs holds its clients for ever.
  timeout: 2000

  # A server's keys return errors until it is back. If other servers stood in for it, what they
  # stored would be stale at its next failure.
  auto_eject_hosts: false

  # address:port:weight name. Keys are placed by the name, so an address can change without
  # moving any.
  servers:
    - 127.0.0.1:11212:1 cache-a
    - 127.0.0.1:11213:1 cache-b
    - 127.0.0.1:11214:1 cache-c
