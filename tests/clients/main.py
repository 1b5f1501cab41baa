"""Runs the checks and counts them. Start it through `run`, which installs the clients."""

import signal
import sys
import time
import traceback
from functools import partial

from checks import (
    alerts,
    certificates,
    clock,
    copying,
    libraries,
    metrics,
    pool,
    programs,
    proxy,
    replication,
    tools,
    transports,
)
from differential import compare, malformed
from harness import Bench, CheckError

MODULES = (libraries, programs, tools, transports, certificates)
MODULES += (compare, malformed, proxy, replication, metrics, alerts, clock, copying, pool)
CHECKS = {name: check for module in MODULES for name, check in module.CHECKS.items()}
TIME_LIMIT = 120


def compressed(check, bench):
    bench.flags = ["-o", "compress"]
    check(bench)


for module in (libraries, programs):
    CHECKS |= {
        f"compressed-{name}": partial(compressed, one) for name, one in module.CHECKS.items()
    }


def out_of_time(_signal, _frame):
    raise CheckError(f"still running after {TIME_LIMIT} s")


def select(words):
    names = []
    for word in words:
        matches = [name for name in CHECKS if word in (name, name.split("-")[0])]
        if not matches:
            sys.exit(f"no check is called {word}; choose from: {' '.join(CHECKS)}")
        names += matches
    return names or list(CHECKS)


def passes(name, binary):
    started = time.monotonic()
    problem = None
    with Bench(binary) as bench:
        signal.alarm(TIME_LIMIT)
        try:
            CHECKS[name](bench)
            bench.expect_no_crash()
        except CheckError as error:
            problem = f"{error}\n{bench.logs()}"
        except Exception:  # noqa: BLE001 - each client library raises its own kinds
            problem = traceback.format_exc() + bench.logs()
        finally:
            signal.alarm(0)
    print(f"{'FAIL' if problem else 'ok  '} {name} ({time.monotonic() - started:.1f} s)")
    if problem:
        print(problem)
    return problem is None


def main():
    binary, *words = sys.argv[1:]
    sys.stdout.reconfigure(line_buffering=True)
    signal.signal(signal.SIGALRM, out_of_time)
    # Exit by exception, so that the running check's servers are stopped on the way out.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    results = [passes(name, binary) for name in select(words)]
    print(f"{results.count(True)} passed, {results.count(False)} failed")
    sys.exit(0 if all(results) else 1)


if __name__ == "__main__":
    main()
