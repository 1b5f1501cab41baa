"""`--metrics`, as Prometheus and its linter see it."""

import json
import math
import random
import re
import urllib.error
import urllib.parse
import urllib.request
from functools import partial

from checks.libraries import connect
from harness import HERE, HOST, accepts, expect, run, wait_for

# Counters that memcached_exporter names without `_total`. Dashboards depend on the names as they
# are, so promtool's objection to these, and to nothing else, is let through.
EXPORTER_COUNTERS = (
    "memcached_uptime_seconds",
    "memcached_slab_items_evicted_time_seconds",
    "memcached_slab_items_moves_to_cold",
    "memcached_slab_items_moves_to_warm",
    "memcached_slab_items_moves_within_lru",
    "memcached_extstore_bytes_used",
    "memcached_extstore_objects_used",
    "memcached_extstore_pages_free",
    "memcached_extstore_pages_used",
)
TOLERATED = {f'{name} counter metrics should have "_total" suffix' for name in EXPORTER_COUNTERS}
SETS = 7
MONITORING = HERE.parents[1] / "monitoring"


def fetch(port, path):
    # An http_proxy in the environment must not be asked for a loopback address.
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{HOST}:{port}{path}", timeout=10) as response:
        return response.read().decode()


def start_server(bench):
    """Returns the metrics port of a server that has seen some traffic, and a client of it."""
    port = bench.free_port()
    options = f"compress,ext_path={bench.folder / 'flash'}:32m,ext_wbuf_size=1"
    server = bench.server("--metrics", f"{HOST}:{port}", "-m", 8, "-o", options)
    client = connect(server.address)
    for n in range(SETS):
        client.set(f"key:{n}", b"value")
    client.get_many(["key:0", "absent"])
    wait_for("the metrics port", lambda: accepts(port))
    return port, client


def check_promtool(bench):
    page = fetch(start_server(bench)[0], "/metrics")
    expect("memcached_up" in page, True)
    names = re.findall(r"^# TYPE (\S+) ", page, re.MULTILINE)
    expect(re.findall(r"^# HELP (\S+) \S.*\.$", page, re.MULTILINE), names)
    run("promtool", "check", "rules", MONITORING / "alerts.yml")
    # Status 3 means that the page parsed and the linter has remarks.
    done = run("promtool", "check", "metrics", stdin=page, statuses=(0, 3))
    remarks = set((done.stdout + done.stderr).splitlines()) - {""}
    expect(remarks - TOLERATED, set())
    expect(done.returncode, 3 if remarks else 0)


def start_prometheus(bench, targets, rules):
    """Returns its port, once it has scraped every target."""
    job = {
        "job_name": "memcached",
        "scrape_interval": "1s",
        "static_configs": [{"targets": targets}],
    }
    # JSON is YAML.
    settings = {
        "global": {"evaluation_interval": "1s"},
        "scrape_configs": [job],
        "rule_files": [str(rules)],
    }
    config = bench.write("prometheus.yml", json.dumps(settings))
    port = bench.free_port()
    flags = (
        f"--config.file={config}",
        f"--storage.tsdb.path={bench.folder / 'data'}",
        f"--web.listen-address={HOST}:{port}",
        "--log.level=warn",
    )
    bench.daemon(["prometheus", *flags], port)
    wait_for("a scrape", lambda: numbers(port, "sum(up)") == [len(targets)], seconds=40)
    return port


def series(port, expression):
    try:
        answer = fetch(port, "/api/v1/query?" + urllib.parse.urlencode({"query": expression}))
    except urllib.error.HTTPError as error:
        if error.code == 503:  # Still starting.
            return []
        raise
    return json.loads(answer)["data"]["result"]


def numbers(port, expression):
    return [float(one["value"][1]) for one in series(port, expression)]


def check_prometheus(bench):
    metrics_port, client = start_server(bench)
    port = start_prometheus(bench, [f"{HOST}:{metrics_port}"], MONITORING / "alerts.yml")
    query = partial(numbers, port)
    expect(query("memcached_up"), [1])
    expect(query('memcached_commands_total{command="set",status="hit"}'), [SETS])

    dice = random.Random(1)

    def has_number(expression):
        """Keeps every kind of traffic going, from RAM and from flash, since rates need it."""
        keys = [f"item:{dice.randrange(5000)}" for _ in range(500)]
        held = client.get_many(keys)
        client.set_many({key: dice.randbytes(3000).hex() for key in keys if key not in held})
        return any(not math.isnan(number) for number in query(expression))

    for panel in json.loads((MONITORING / "dashboard.json").read_text())["panels"]:
        for target in panel.get("targets", []):
            expression = (
                target["expr"].replace("$__rate_interval", "1m").replace("$split", "instance")
            )
            expression = expression.replace("$instance", f"{HOST}:{metrics_port}")
            wait_for(f"a number from {expression}", partial(has_number, expression), seconds=30)
            # Every panel can show each server apart.
            expect(bool(query(f"({expression}) and on (instance) up")), True)

    # A rule that names no real metric would never fire, and promtool can't tell.
    rules = json.loads(fetch(port, "/api/v1/rules"))["data"]["groups"][0]["rules"]
    expect({rule["health"] for rule in rules}, {"ok"})
    for rule in rules:
        for name in re.findall(r"\b(?:memcached|embercache)_\w+", rule["query"]):
            expect((name, bool(query(name))), (name, True))


CHECKS = {"metrics-promtool": check_promtool, "metrics-prometheus": check_prometheus}
