"""`--metrics`, as Prometheus and its linter see it."""

import json
import urllib.error
import urllib.parse
import urllib.request

from checks.libraries import connect
from harness import HOST, accepts, expect, run, wait_for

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


def fetch(port, path):
    # An http_proxy in the environment must not be asked for a loopback address.
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{HOST}:{port}{path}", timeout=10) as response:
        return response.read().decode()


def start_server(bench):
    """Returns the metrics port of a server that has seen some traffic."""
    port = bench.free_port()
    client = connect(bench.server("--metrics", f"{HOST}:{port}").address)
    for n in range(SETS):
        client.set(f"key:{n}", b"value")
    client.get_many(["key:0", "absent"])
    wait_for("the metrics port", lambda: accepts(port))
    return port


def check_promtool(bench):
    page = fetch(start_server(bench), "/metrics")
    expect("memcached_up" in page, True)
    # Status 3 means that the page parsed and the linter has remarks.
    done = run("promtool", "check", "metrics", stdin=page, statuses=(0, 3))
    remarks = set((done.stdout + done.stderr).splitlines()) - {""}
    expect(remarks - TOLERATED, set())
    expect(done.returncode, 3 if remarks else 0)


def check_prometheus(bench):
    job = {
        "job_name": "memcached",
        "scrape_interval": "1s",
        "static_configs": [{"targets": [f"{HOST}:{start_server(bench)}"]}],
    }
    # JSON is YAML.
    config = bench.write("prometheus.yml", json.dumps({"scrape_configs": [job]}))
    port = bench.free_port()
    flags = (
        f"--config.file={config}",
        f"--storage.tsdb.path={bench.folder / 'data'}",
        f"--web.listen-address={HOST}:{port}",
        "--log.level=warn",
    )
    bench.daemon(["prometheus", *flags], port)

    def query(expression):
        try:
            answer = fetch(port, "/api/v1/query?" + urllib.parse.urlencode({"query": expression}))
        except urllib.error.HTTPError as error:
            if error.code == 503:  # Still starting.
                return []
            raise
        return [float(series["value"][1]) for series in json.loads(answer)["data"]["result"]]

    wait_for("a successful scrape", lambda: query("up") == [1], seconds=40)
    expect(query("memcached_up"), [1])
    expect(query('memcached_commands_total{command="set",status="hit"}'), [SETS])


CHECKS = {"metrics-promtool": check_promtool, "metrics-prometheus": check_prometheus}
