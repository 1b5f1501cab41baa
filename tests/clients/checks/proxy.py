"""Three servers behind twemproxy, set up as the docs' example has them. One is replaced."""

import re

from pymemcache import MemcacheError

from checks.libraries import MANY, connect, use_pymemcache
from harness import HERE, HOST, expect, expect_error

EXAMPLE = HERE.parent.parent / "docs" / "twemproxy.yml"


def start_proxy(bench, servers):
    port = bench.free_port()
    ports = {"22121": port} | {str(11212 + n): server.port for n, server in enumerate(servers)}
    text = re.sub(rf"(?<={HOST}:)\d+", lambda old: str(ports[old[0]]), EXAMPLE.read_text())
    config = bench.write("twemproxy.yml", text)
    statistics = ("-a", HOST, "-s", bench.free_port())
    return bench.daemon(
        ["/usr/sbin/nutcracker", "-c", config, "-o", "/dev/stderr", *statistics], port
    )


def check_twemproxy(bench):
    servers = [bench.server() for _ in range(3)]
    client = connect(start_proxy(bench, servers).address)
    use_pymemcache(client)
    expect(client.set_many(MANY), [])
    expect(client.get_many(list(MANY)), MANY)

    shares = [connect(server.address).get_many(list(MANY)) for server in servers]
    expect(all(shares), True)
    expect(sum(map(len, shares)), len(MANY))

    servers[0].kill()
    lost, kept = shares[0], shares[1] | shares[2]
    expect(client.get_many(list(kept)), kept)

    expect_error(MemcacheError, client.get, next(iter(lost)))

    bench.server(port=servers[0].port)
    expect(client.get_many(list(MANY)), kept)
    expect(client.set_many(lost), [])
    expect(client.get_many(list(MANY)), MANY)


CHECKS = {"twemproxy": check_twemproxy}
