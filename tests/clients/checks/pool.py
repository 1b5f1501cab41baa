"""A real client with failover, while one of its three servers is changed."""

import subprocess
import time

from harness import HERE, expect, run


class Application:
    def __init__(self, servers):
        command = ["ruby", HERE / "drivers/dalli_pool.rb", *(str(one.port) for one in servers)]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def work(self, seconds, meanwhile=lambda: None):
        """Returns the share of reads that hit, the stale reads, and the servers that are up."""
        print(seconds, file=self.process.stdin, flush=True)
        time.sleep(0.2)
        meanwhile()
        reads, hits, stale, alive = map(int, self.process.stdout.readline().split())
        return hits / reads, stale, alive

    def close(self):
        self.process.kill()
        self.process.wait()


def stale_reads(bench, *flags):
    """How many there are through an upgrade, and how many through a restart."""
    config = bench.write("conf", "")
    flags = ("--config", config, "-e", bench.folder / f"state{len(flags)}", *flags)
    changed = bench.server(*flags)
    application = Application([changed, bench.server(), bench.server()])

    def upgrade():
        config.write_text("-f 1.2\n--reserve row:=1m\n")
        run(bench.binary, "upgrade", changed.process.pid)

    def stop():
        changed.killed = True
        changed.process.terminate()
        expect(changed.process.wait(), 0)

    try:
        application.work(3)
        hit_ratio, through_upgrade, alive = application.work(2, upgrade)
        expect((hit_ratio > 0.9, alive), (True, 3))
        _, while_away, alive = application.work(3, stop)
        expect(alive, 2)
        _, on_return, alive = application.work(4, lambda: bench.server(*flags, port=changed.port))
        expect(alive, 3)
        return through_upgrade, while_away + on_return
    finally:
        application.close()


def check_pool(bench):
    expect(stale_reads(bench, "--restart-ttl", 0), (0, 0))
    # Without the limit the same run must find some, or it would show nothing.
    through_upgrade, through_restart = stale_reads(bench)
    expect((through_upgrade, through_restart > 0), (0, True))


CHECKS = {"pool-failover": check_pool}
