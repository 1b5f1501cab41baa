"""In a real Prometheus, each alert fires for a server in its state, and not for a healthy one."""

import os
import random
import re
import socket
import time
from contextlib import suppress

from pymemcache import MemcacheError

from checks.libraries import connect
from checks.metrics import MONITORING, series, start_prometheus
from harness import HERE, HOST, accepts, expect, run

# The rules' windows and delays, shortened so that the check takes seconds.
WINDOWS = {"5m": "8s", "10m": "8s", "1h": "30s", "6h": "2m", "1d": "2m"}
# What counts as slow is raised past anything that a busy machine does to a healthy server.
SLOW, VERY_SLOW = "> 0.025", "> 0.5"
NOISE = random.Random(1).randbytes(3000)


def shortened_rules():
    rules = (MONITORING / "alerts.yml").read_text()
    rules = re.sub(r"\[(\d+[mhd])\]", lambda window: f"[{WINDOWS[window[1]]}]", rules)
    expect(rules.count(SLOW), 1)
    return re.sub(r"for: \d+[mh]", "for: 2s", rules).replace(SLOW, VERY_SLOW)


class Patient:
    """A server with metrics, and a client that reads through it."""

    def __init__(self, bench, *flags, env=None):
        port = bench.free_port()
        self.instance = f"{HOST}:{port}"
        self.server = bench.server("--metrics", self.instance, "-t", 1, *flags, env=env)
        self.client = connect(self.server.address)
        self.dice = random.Random(1)

    def read(self, population, count=100, value=NOISE):
        keys = [f"item:{self.dice.randrange(population)}" for _ in range(count)]
        held = self.client.get_many(keys)
        self.client.set_many({key: value for key in keys if key not in held}, noreply=False)


def slow_disk(bench, calls):
    """The environment of a server in which `calls` are slow."""
    library = bench.folder / "slow_disk.so"
    if not library.exists():
        run("rustc", "--crate-type=cdylib", "-o", library, HERE / "drivers/slow_disk.rs")
    return {"LD_PRELOAD": str(library), "SLOW": calls}


def flash(bench, name, write_buffer=1):
    return "-m", 8, "-o", f"ext_path={bench.folder / name}:64m,ext_wbuf_size={write_buffer}"


def check_alerts(bench):
    config = bench.write("conf", "")
    patients = {
        # Its write buffers can take all that it stores, so it drops nothing on any disk.
        "healthy": Patient(bench, *flash(bench, "healthy", write_buffer=4)),
        "Down": Patient(bench),
        "HitRatioFell": Patient(bench),
        "ShortOfMemory": Patient(bench, "-m", 8),
        "ConnectionsNearLimit": Patient(bench, "-c", 100),
        "RejectsConnections": Patient(bench, "-c", 100),
        "RefusesStores": Patient(bench, "-m", 8, "-M"),
        "Slow": Patient(
            bench, *flash(bench, "slow"), "-o", "ext_io=threads", env=slow_disk(bench, "reads")
        ),
        "UpgradeFailed": Patient(bench, "--config", config),
        "FlashFails": Patient(bench, *flash(bench, "failing")),
        "FlashTooSlow": Patient(bench, *flash(bench, "behind"), env=slow_disk(bench, "writes")),
        "FlashIndexFull": Patient(
            bench, *flash(bench, "full"), "-o", "ext_item_size=32,ext_index_limit=1"
        ),
    }
    expect(re.findall(r"alert: Embercache(\w+)", shortened_rules()), list(patients)[1:])
    names = {patient.instance: name for name, patient in patients.items()}
    prometheus = start_prometheus(bench, list(names), bench.write("alerts.yml", shortened_rules()))
    fired = set()

    def look():
        # It holds twice as much as its RAM, and hits every time thanks to flash.
        patients["healthy"].read(5000)
        firing = [one["metric"] for one in series(prometheus, 'ALERTS{alertstate="firing"}')]
        fired.update(
            (one["alertname"].removeprefix("Embercache"), names[one["instance"]]) for one in firing
        )

    finish = time.monotonic() + 20
    while time.monotonic() < finish:
        patients["HitRatioFell"].read(100)
        look()
    expect(fired, set())

    def fill_connections(name, count):
        return [socket.create_connection((HOST, patients[name].server.port)) for _ in range(count)]

    held = fill_connections("ConnectionsNearLimit", 92) + fill_connections(
        "RejectsConnections", 100
    )
    patients["Down"].server.kill()
    config.write_text("--no-such-flag\n")
    run(bench.binary, "upgrade", patients["UpgradeFailed"].server.process.pid, statuses=(1,))
    patients["Slow"].client.set_many({f"item:{n}": NOISE for n in range(5000)})

    def fill(name, count, value):
        keys = (f"item:{patients[name].dice.randrange(10**9)}" for _ in range(count))
        with suppress(MemcacheError):
            patients[name].client.set_many(dict.fromkeys(keys, value), noreply=True)

    causes = {
        "HitRatioFell": lambda: patients["HitRatioFell"].read(10**9, 500, b"x"),
        "ShortOfMemory": lambda: patients["ShortOfMemory"].read(6000, 500),
        "RejectsConnections": lambda: accepts(patients["RejectsConnections"].server.port),
        "RefusesStores": lambda: fill("RefusesStores", 200, NOISE),
        "Slow": lambda: patients["Slow"].read(5000, 2),
        "FlashFails": lambda: (
            patients["FlashFails"].read(5000),
            os.truncate(bench.folder / "failing", 0),
        ),
        "FlashTooSlow": lambda: fill("FlashTooSlow", 100, NOISE * 30),
        "FlashIndexFull": lambda: fill("FlashIndexFull", 3000, NOISE[:100]),
    }

    def silent():
        for name, cause in causes.items():
            if (name, name) not in fired:
                cause()
        look()
        return {name for name in list(patients)[1:] if (name, name) not in fired}

    finish = time.monotonic() + 70
    while silent() and time.monotonic() < finish:
        time.sleep(0.05)
    expect(silent(), set())
    # One state may raise several alerts, as a server that turns clients away is near its limit.
    expect({alert for alert, name in fired if name == "healthy"}, set())
    for connection in held:
        connection.close()


CHECKS = {"metrics-alerts": check_alerts}
