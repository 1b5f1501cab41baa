"""The command-line tools that come with libmemcached and with Debian's memcached."""

import re
import socket
import time

from checks.libraries import connect
from harness import HOST, expect, run, wait_for

MEMCACHED_TOOL = "/usr/share/memcached/scripts/memcached-tool"


def check_memccapable(bench):
    report = run("memccapable", "-h", HOST, "-p", bench.server().port, "-t", 10).stdout
    expect(report.count("[pass]"), 54)


def use_tools(bench, server, *protocol):
    def tool(name, *arguments, status=0):
        return run(name, "--servers", server.address, *protocol, *arguments, statuses=[status])

    note = bench.write("note", "first line\nsecond line")
    tool("memccp", "--basename", "--flags=7", note)
    tool("memccp", "--basename", "--add", note, status=1)
    expect(tool("memccat", "note").stdout, note.read_text() + "\n")
    tool("memcexist", "note")
    tool("memctouch", "--expire=100", "note")
    expect("\tcurr_items: 1\n" in tool("memcstat").stdout, True)
    tool("memcrm", "note")
    tool("memcexist", "note", status=1)
    tool("memccp", "--basename", note)
    tool("memcflush")
    tool("memccat", "note", status=1)


def check_libmemcached(bench):
    use_tools(bench, bench.server())
    use_tools(bench, bench.server(), "--binary")

    server = bench.server()
    run("memcping", "--servers", server.address)
    client = connect(server.address)
    client.set_many({"small": b"x", "large": b"x" * 5000})

    # `stats cachedump` may list only the cold queue, which a new item takes a moment to reach.
    def dumped():
        return sorted(run("memcdump", "--servers", server.address).stdout.split())

    wait_for("memcdump to list both keys", lambda: dumped() == ["large", "small"])

    run("memcslap", "--servers", server.address, "--test=get", "--execute-number=200")
    expect(client.stats()[b"get_hits"], 200)


def check_memcached_tool(bench):
    server = bench.server()
    items = {f"key:{n}": b"v" * (10 + 100 * n) for n in range(20)}
    client = connect(server.address)
    client.set_many(items, flags=5)
    client.touch("key:0", 1000)

    def tool(mode):
        return run(MEMCACHED_TOOL, server.address, mode).stdout

    heading, *rows = (line.split() for line in tool("display").splitlines())
    expect(sum(int(row[heading.index("Count")]) for row in rows), len(items))

    stats = dict(line.split()[:2] for line in tool("stats").splitlines())
    expect([stats["curr_items"], stats["cmd_set"]], ["20", "20"])

    # A crawl can miss an item that moves between queues, as new ones do; so dump until it's whole.
    def whole_dump():
        dump = tool("dump")
        return set(re.findall(r"^add (\S+) 5 ", dump, re.MULTILINE)) == set(items) and dump

    dump = wait_for("a dump with every key and its flags", whole_dump)
    expiry = int(re.search(r"^add key:0 5 (\d+) ", dump, re.MULTILINE)[1])
    expect(abs(expiry - time.time() - 1000) < 30, True)

    # A dump is for loading into another server.
    copy = bench.server()
    with socket.create_connection((HOST, copy.port), timeout=10) as loader:
        loader.sendall(dump.encode() + b"quit\r\n")
        expect(loader.makefile("rb").readlines().count(b"STORED\r\n"), len(items))
    expect(connect(copy.address).get_many(list(items)), items)


CHECKS = {
    "memccapable": check_memccapable,
    "libmemcached": check_libmemcached,
    "memcached-tool": check_memcached_tool,
}
