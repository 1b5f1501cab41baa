"""The Python clients, used in this process."""

import meta_memcache as meta
import pylibmc
from django.conf import settings
from django.core.cache.backends.memcached import PyLibMCCache, PyMemcacheCache
from pymemcache import Client, MemcacheClientError

from harness import HOST, expect, expect_error

# Every byte value, and long enough to span many reads and TLS records.
LARGE = bytes(sorted(list(range(256)) * 4)) * 300
MANY = {f"many:{n}": b"value %d" % n for n in range(500)}


def connect(address, **options):
    """A pymemcache client that waits for every reply, so that each can be checked."""
    return Client(address, default_noreply=False, timeout=10, no_delay=True, **options)


def use_pymemcache(client):
    expect(client.set("a", b"middle"), True)
    expect(client.add("a", b"other"), False)
    expect(client.replace("absent", b"other"), False)
    expect(client.append("a", b">"), True)
    expect(client.prepend("a", b"<"), True)
    value, token = client.gets("a")
    expect(value, b"<middle>")
    expect(client.cas("a", b"first", token), True)
    expect(client.cas("a", b"second", token), False)
    expect(client.cas("absent", b"second", token), None)
    expect(client.get("a"), b"first")

    client.set("n", b"10", noreply=True)
    expect(client.incr("n", 5), 15)
    expect(client.decr("n", 100), 0)
    expect(client.incr("absent", 1), None)
    expect_error(MemcacheClientError, client.incr, "a", 1)


def use_pymemcache_in_bulk(client):
    expect(client.set("large", LARGE), True)
    expect(client.get("large"), LARGE)
    expect(client.set_many(MANY), [])
    expect(client.get_many([*MANY, "absent"]), MANY)
    expect(client.touch("many:0", -1), True)
    expect(client.delete("many:1"), True)
    expect(client.get_many(["many:0", "many:1"]), {})
    expect(client.flush_all(), True)
    expect(client.get("large"), None)


def use_pylibmc(client):
    client.behaviors = {"cas": True, "tcp_nodelay": True}
    expect(client.set("a", {"pickled": [1, 2]}), True)
    expect(client.add("a", "other"), False)
    value, token = client.gets("a")
    expect(value, {"pickled": [1, 2]})
    expect(client.cas("a", "first", token), True)
    expect(client.cas("a", "second", token), False)
    expect(client.append("a", "!"), True)
    expect(client.get("a"), "first!")

    client.set("n", 10)
    expect(client.incr("n", 5), 15)
    expect(client.decr("n", 3), 12)
    expect(client.get("n"), 12)
    expect(client.touch("n", 100), True)
    expect(client.delete("n"), True)
    expect_error(pylibmc.NotFound, client.incr, "n")

    expect(client.set_multi(MANY | {"large": LARGE}), [])
    expect(client.get_multi([*MANY, "absent", "large"]), MANY | {"large": LARGE})
    [(_, stats)] = client.get_stats()
    expect(int(stats["curr_items"]), len(MANY) + 2)


def check_pymemcache(bench):
    client = connect(bench.server().address)
    use_pymemcache_in_bulk(client)
    use_pymemcache(client)
    stats = client.stats()
    expect([stats[b"cas_hits"], stats[b"cas_badval"], stats[b"cas_misses"]], [1, 1, 1])


def check_pylibmc(bench):
    for binary in (False, True):
        use_pylibmc(pylibmc.Client([bench.server().address], binary=binary))


def check_meta_memcache(bench):
    client = meta.CacheClient.cache_client_from_servers(
        [meta.ServerAddress(HOST, bench.server().port)],
        meta.connection_pool_factory_builder(recv_timeout=10),
    )
    expect(client.set("a", {"pickled": 1}, ttl=100), True)
    expect(client.set("a", "other", ttl=100, set_mode=meta.SetMode.ADD), False)
    value, token = client.get_cas("a")
    expect(value, {"pickled": 1})
    expect(client.set("a", "first", ttl=100, cas_token=token), True)
    expect(client.set("a", "second", ttl=100, cas_token=token), False)

    # The client sends a key like this one in base64.
    spaced = meta.Key("caf\N{LATIN SMALL LETTER E WITH ACUTE} au lait")
    expect(client.set(spaced, LARGE, ttl=100), True)
    wanted = {meta.Key("a"): "first", spaced: LARGE, meta.Key("absent"): None}
    expect(client.multi_get(list(wanted)), wanted)

    expect(client.delta_initialize_and_get("n", 1, initial_value=10, initial_ttl=100), 10)
    expect(client.delta_and_get("n", 5), 15)
    expect(client.delta_and_get("n", -3), 12)
    expect(client.touch("n", 200), True)
    expect(client.delete("n"), True)
    expect(client.get("n"), None)

    # The one reader who wins a refresh is shown a miss; the others get the old value.
    early = meta.RecachePolicy(ttl=500)
    expect([client.get("a", recache_policy=early) for _ in range(2)], [None, "first"])
    client.set("b", "old", ttl=100)
    expect(client.delete("b", stale_policy=meta.StalePolicy(mark_stale_on_deletion_ttl=30)), True)
    expect([client.get("b") for _ in range(2)], [None, "old"])

    value, token = client.get_or_lease_cas("leased", meta.LeasePolicy())
    expect(value, None)
    expect(client.set("leased", "filled", ttl=100, cas_token=token), True)
    expect(client.get_or_lease("leased", meta.LeasePolicy()), "filled")


def check_django(bench):
    if not settings.configured:
        settings.configure()
    for backend in (PyMemcacheCache, PyLibMCCache):
        cache = backend(bench.server().address, {})
        cache.set("a", {"user": 7})
        expect(cache.add("a", "other"), False)
        expect(cache.get("a"), {"user": 7})
        expect(cache.get_or_set("n", 10), 10)
        expect(cache.incr("n", 5), 15)
        expect(cache.decr("n", 8), 7)
        expect(cache.get("n"), 7)
        expect_error(ValueError, cache.incr, "absent")
        expect(cache.set_many(MANY), [])
        expect(cache.get_many([*MANY, "absent"]), MANY)

        # Django sends a timeout beyond 30 days as a date.
        cache.set("kept", 1, timeout=40 * 86400)
        expect(cache.get("kept"), 1)
        expect(cache.touch("kept", None), True)
        expect(cache.delete("kept"), True)
        cache.clear()
        expect(cache.get("a"), None)


CHECKS = {
    "pymemcache": check_pymemcache,
    "pylibmc": check_pylibmc,
    "meta-memcache": check_meta_memcache,
    "django": check_django,
}
