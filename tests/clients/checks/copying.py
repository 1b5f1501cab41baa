"""`memcached copy`, from Debian's memcached while that is being changed."""

import base64
import random
import socket
import threading
import time
from contextlib import contextmanager

from differential.compare import REFERENCE
from harness import HOST, expect, run

ITEMS = 1_000_000
BATCH = 500
# The load rewrites and deletes every key whose number is a multiple of this.
CHANGING = 50
FILLER = random.Random(1).randbytes(300_000)


def key(number):
    raw = b"\0\xff %d" % number if number % 7 == 0 else b"item:%d" % number
    return base64.b64encode(raw)


def value(number):
    size = 200_000 if number % 20_011 == 1 else 5000 if number % 101 == 0 else number % 200
    return (
        FILLER[number % 1000 :][:size]
        if size > 200
        else FILLER[number % 9973 : number % 9973 + size]
    )


def flags(number):
    return (0, 1, 2**32 - 1)[number % 3]


class Connection:
    def __init__(self, server):
        self.socket = socket.create_connection((HOST, server.port), timeout=30)
        self.input = self.socket.makefile("rb")

    def send_quietly(self, requests):
        self.socket.sendall(b"".join(requests) + b"mn\r\n")
        while (line := self.input.readline()) == b"NF\r\n":
            pass
        expect(line, b"MN\r\n")


def fill(server, expiry):
    connection = Connection(server)
    for start in range(0, ITEMS, BATCH):
        requests = []
        for number in range(start, start + BATCH):
            body = value(number)
            fields = (key(number), len(body), flags(number), expiry(number), body)
            requests.append(b"ms %s %d b q F%d T%d\r\n%s\r\n" % fields)
        connection.send_quietly(requests)


@contextmanager
def load(server):
    stop = threading.Event()

    def change():
        connection, dice = Connection(server), random.Random(2)
        forms = (b"ms %s 3 b q\r\nnew\r\n", b"md %s b q\r\n")
        while not stop.wait(0.002):
            numbers = (dice.randrange(0, ITEMS, CHANGING) for _ in range(50))
            connection.send_quietly(dice.choice(forms) % key(number) for number in numbers)

    thread = threading.Thread(target=change)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def compare(server, expiry):
    connection = Connection(server)
    for start in range(0, ITEMS, BATCH):
        numbers = [number for number in range(start, start + BATCH) if number % CHANGING]
        connection.socket.sendall(b"".join(b"mg %s b v f t\r\n" % key(n) for n in numbers))
        now = time.time()
        for number in numbers:
            body = value(number)
            start_of_line, _, ttl = connection.input.readline().rpartition(b" t")
            expect((number, start_of_line), (number, b"VA %d f%d" % (len(body), flags(number))))
            expect(connection.input.read(len(body) + 2), body + b"\r\n")
            # Each server's clock has whole seconds.
            left = expiry(number) - now if expiry(number) else -1
            expect((number, abs(int(ttl) - left) <= (5 if expiry(number) else 0)), (number, True))


def check_copy(bench):
    started = int(time.time())

    def expiry(number):
        return (0, started + 5000, 0, started + 90 * 86400, 0)[number % 5]

    source, target = bench.server("-m", 1024, binary=REFERENCE), bench.server("-m", 1024)
    fill(source, expiry)
    restart = bench.folder / "restart"
    with load(source):
        for destination in ([target.address], ["--to-file", restart]):
            print(
                "    ",
                run(bench.binary, "copy", source.address, *destination).stdout.split("\n")[0],
            )
    compare(target, expiry)
    target.kill()
    compare(bench.server("-m", 1024, "-e", restart), expiry)


CHECKS = {"copy": check_copy}
