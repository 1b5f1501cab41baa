"""A real client, while the servers of its pool are changed."""

import json
import subprocess
import time
from contextlib import closing
from types import SimpleNamespace

from checks.libraries import connect
from harness import HERE, expect, run

# As docs/pools.md has them.
ADVISED = {
    "failover": False,
    "down_retry_delay": 0,
    "socket_failure_delay": 0,
    "socket_timeout": 0.5,
}


class Application:
    def __init__(self, servers, clients, options):
        self.servers = servers
        command = ["ruby", HERE / "drivers/dalli_pool.rb", str(clients), json.dumps(options)]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def work(self, seconds, meanwhile=lambda: None):
        """Returns what the driver counted."""
        print(seconds, *(one.port for one in self.servers), file=self.process.stdin, flush=True)
        time.sleep(0.2)
        meanwhile()
        return SimpleNamespace(**json.loads(self.process.stdout.readline()))

    def close(self):
        self.process.kill()
        self.process.wait()


def stop(server):
    server.killed = True
    server.process.terminate()
    expect(server.process.wait(), 0)


def stale_reads(bench, *flags):
    """How many there are through an upgrade, and how many through a restart."""
    config = bench.write("conf", "")
    flags = ("--config", config, "-e", bench.folder / f"state{len(flags)}", *flags)
    changed = bench.server(*flags)
    servers = [changed, bench.server(), bench.server()]

    def upgrade():
        config.write_text("-f 1.2\n--reserve row:=1m\n")
        run(bench.binary, "upgrade", changed.process.pid)

    with closing(Application(servers, 1, {"failover": True, "down_retry_delay": 1})) as application:
        application.work(3)
        upgraded = application.work(2, upgrade)
        expect((upgraded.hits > 0.9 * upgraded.reads, upgraded.alive), (True, 3))
        away = application.work(3, lambda: stop(changed))
        expect(away.alive, 2)
        back = application.work(4, lambda: bench.server(*flags, port=changed.port))
        expect(back.alive, 3)
        return upgraded.stale, away.stale + back.stale


def check_failover(bench):
    expect(stale_reads(bench, "--restart-ttl", 0), (0, 0))
    # Without the limit the same run must find some, or it would show nothing.
    through_upgrade, through_restart = stale_reads(bench)
    expect((through_upgrade, through_restart > 0), (0, True))


def check_week(bench):
    """Follows docs/pools.md, and prints the figures of its table."""
    config = bench.write("conf", "")
    flags = ("--config", config, "-e", bench.folder / "state", "--restart-ttl", 0)
    servers = [bench.server(*flags), bench.server(), bench.server()]

    def upgrade():
        run(bench.binary, "upgrade", servers[0].process.pid)

    def change_a_setting():
        config.write_text("-m 128 -f 1.2\n")
        upgrade()

    def start(*flags):
        servers[0] = bench.server(*flags, port=servers[0].port)

    def step(name, meanwhile=lambda: None):
        seen = application.work(2, meanwhile)
        print(
            f"     {name:<16} hits {seen.hits / seen.reads:.2f}  reads {seen.reads:>6}"
            f"  errors {seen.errors:>5}  longest wait {seen.longest:.2f} s"
        )
        expect((name, seen.stale), (name, 0))
        return seen

    with closing(Application(servers, 4, ADVISED)) as application:
        application.work(4)
        step("steady")
        expect(step("upgrade", upgrade).errors, 0)
        expect(step("change a setting", change_a_setting).errors, 0)
        expect(step("stopped", lambda: stop(servers[0])).alive, 2)
        expect(step("started", lambda: start(*flags)).alive, 3)
        expect(step("lost", servers[0].kill).alive, 2)
        expect(step("replaced", start).alive, 3)
        servers.append(bench.server())
        expect(step("grown").alive, 4)
        servers.pop()
        for server in servers:
            connect(server.address).flush_all(noreply=False)
        expect(step("shrunk").alive, 3)


CHECKS = {"pool-failover": check_failover, "pool-week": check_week}
