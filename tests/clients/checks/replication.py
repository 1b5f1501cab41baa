"""Two zones behind memcached's proxy, with the docs' config file as it is."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from pymemcache import MemcacheServerError

from checks.libraries import connect
from harness import HERE, expect, run

RECIPE = HERE.parents[1] / "docs/replication.lua"
PROXY = HERE.parents[1] / "target/clients/debian-13/memcached"
PORTS = range(11212, 11216)
ROWS = 2000


class Application:
    """Reads and changes rows over several connections, which land on different proxy threads."""

    def __init__(self, proxy):
        self.clients = [connect(proxy.address) for _ in range(8)]
        self.versions = [0] * ROWS
        self.dice = random.Random(1)

    def request(self):
        """Returns whether a read hit, or None after a write. A read that fails raises an error."""
        client, row = self.dice.choice(self.clients), self.dice.randrange(ROWS)
        key, kind = f"row:{row}", self.dice.randrange(20)
        self.versions[row] += kind < 2
        value = b"%d" % self.versions[row]
        if kind == 0:
            with suppress(MemcacheServerError):
                client.delete(key, noreply=False)
            return None
        found = client.get(key) if kind > 1 else None
        if found is None:
            with suppress(MemcacheServerError):
                client.set(key, value, noreply=False)
        else:
            expect((key, found), (key, value))
        return found is not None if kind > 1 else None

    def work(self, seconds, meanwhile=lambda: None):
        """Returns the share of reads that hit."""
        finish, results = time.monotonic() + seconds, []
        with ThreadPoolExecutor() as beside:
            change = beside.submit(meanwhile)
            while time.monotonic() < finish or not change.done():
                results.append(self.request())
            change.result()
        return results.count(True) / (len(results) - results.count(None))


def check_replication(bench):
    servers = {port: bench.server(port=port) for port in PORTS}
    proxy = bench.server("-o", f"proxy_config=routelib,proxy_arg={RECIPE}", binary=PROXY)
    application = Application(proxy)
    for row in range(ROWS):
        application.clients[0].set(f"row:{row}", b"0", noreply=False)

    def replace(port):
        servers[port] = bench.server(port=port)

    def upgrade_all():
        for server in servers.values():
            run(bench.binary, "upgrade", server.process.pid)

    # A row misses once after each delete, which is one request in twenty.
    expect(application.work(2, servers[11212].kill) > 0.9, True)
    expect(application.work(8, lambda: replace(11212)) > 0.9, True)
    expect(int(connect(servers[11212].address).stats()[b"curr_items"]) > 0, True)
    expect(application.work(2, upgrade_all) > 0.9, True)
    # The other zone's turn. What it alone held now misses.
    expect(application.work(2, servers[11214].kill) > 0.5, True)
    expect(application.work(8, lambda: replace(11214)) > 0.8, True)


CHECKS = {"replication": check_replication}
