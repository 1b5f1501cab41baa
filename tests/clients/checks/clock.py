"""The wall clock is stepped either way under a running server, by libfaketime."""

import time
from pathlib import Path

from checks.libraries import connect
from harness import expect

HOUR = 3600


def check_stepped_clock(bench):
    offset, saved = bench.write("offset", "+0"), bench.folder / "saved"
    faked = {
        "LD_PRELOAD": str(next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))),
        "FAKETIME_TIMESTAMP_FILE": str(offset),
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }

    def hours_left(server):
        reply = connect(server.address).raw_command("mg k t")
        return round(int(reply.removeprefix(b"HD t")) / HOUR)

    def restart(server, step):
        """Saves, and starts again after the wall clock has moved to `step`."""
        server.killed = True
        server.process.terminate()
        expect(server.process.wait(), 0)
        offset.write_text(step)
        return bench.server("-e", saved, env=faked)

    server = bench.server("-e", saved, env=faked)
    expect(connect(server.address).set("k", b"v", expire=5 * HOUR), True)
    for days in (10, -10):
        offset.write_text(f"{days:+}d")
        expect(hours_left(server), 5)
        # Dates go by the clock as it is now.
        client, now = connect(server.address), int(time.time()) + days * 24 * HOUR
        expect(round((client.stats()[b"time"] - now) / HOUR), 0)
        client.set("k", b"v", expire=now + 5 * HOUR)
        expect(hours_left(server), 5)
    # Only the wall clock can say how long it was down. This also shows that the steps are real.
    expect(hours_left(restart(server, f"-{10 * 24 - 2}h")), 3)


CHECKS = {"stepped-clock": check_stepped_clock}
