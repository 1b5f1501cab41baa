"""Sends each command to both servers, then compares their replies and their counters."""

import os
import struct
from functools import partial

from differential import binary, known, meta, text
from differential.wire import HEADER, BinaryConnection, TextConnection, packet
from differential.workload import LONGEST_KEY, Command, Dice, holds_number, text_line
from harness import CheckError, brief, expect, wait_for

REFERENCE = "/usr/bin/memcached"
SEED = int(os.environ.get("SEED", "1"))
STEPS = int(os.environ.get("STEPS", "5000"))


class Side:
    """One server. A connection keeps to the protocol that it starts in, so there are two."""

    def __init__(self, server):
        self.port = server.port
        self.text = TextConnection(server.port)
        self.binary = BinaryConnection(server.port)
        # Decided by version, so that the reference can be compared with itself to test this test.
        self.is_old = self.text.ask(b"version\r\n")[0]["text"] != b"1.6.45"

    def ask(self, command, cas):
        return (self.binary if command.binary else self.text).ask(command.encode(cas))

    def corrected(self, replies, correct):
        return [correct(reply) for reply in replies] if self.is_old else replies

    def farewells(self):
        quits = [b"quit\r\n", *(packet(opcode) for opcode in binary.QUIT)]
        return [TextConnection(self.port).last_words(request) for request in quits]


class Pair:
    def __init__(self, bench, dice):
        self.ours = Side(bench.server())
        self.theirs = Side(bench.server(binary=REFERENCE))
        self.dice = dice
        # How often the reference needs tidying varies, and mustn't change what a seed generates.
        self.tidying_dice = Dice(SEED)
        self.cas_map = known.CasMap()
        self.history = []

    def step(self, command):
        on_number = command.arithmetic and holds_number(command.key)
        if on_number:
            self.tidy(command.key)
        self.compare(command, self.dice)
        if on_number:
            self.tidy(command.key, always=command.counts_and_touches)

    def compare(self, command, dice, correct=known.restore_base64):
        """Returns both servers' replies, as they were before `correct` undid a quirk."""
        our_cas, their_cas = self.cas_map.pick(dice, command.key)
        self.history.append((command, our_cas))

        uncorrected = self.ours.ask(command, our_cas), self.theirs.ask(command, their_cas)
        ours = self.ours.corrected(uncorrected[0], correct)
        theirs = self.theirs.corrected(uncorrected[1], correct)
        if len(ours) != len(theirs) or not all(
            known.reply_agrees(mine, other, command.key, self.cas_map)
            for mine, other in zip(ours, theirs, strict=True)
        ):
            raise CheckError(difference("replies", ours, theirs))
        self.compare_counters(theirs)
        return uncorrected

    def compare_counters(self, replies):
        ours, theirs = self.ours.text.counters(), self.theirs.text.counters()
        if names := [name for name in theirs if ours.get(name) != theirs[name]]:
            counts = ([{name: side.get(name) for name in names}] for side in (ours, theirs))
            raise CheckError(difference(f"both replied {show(replies)}, but counters", *counts))

    def tidy(self, key, *, always=False):
        """Rewrites, on both servers, a number that the reference has padded or may get wrong."""
        get = Command(key, lambda _: packet(binary.GET[0], key), binary=True)
        [mine], [reply] = self.compare(get, self.tidying_dice, known.strip_padding)
        value = known.safe_number(reply["value"])
        if reply["status"] == 0 and (always or {mine["value"], reply["value"]} != {value}):
            extras = reply["extras"] + struct.pack(">I", self.tidying_dice.live_ttl())
            request = packet(binary.SET[0], key, extras=extras, value=value)
            self.compare(Command(key, lambda _: request, binary=True), self.tidying_dice)

    def recent(self):
        """The last commands that could have touched the last one's key, flushes included."""
        keys = set(self.history[-1][0].keys)
        lines = [
            show_request(command, cas)
            for command, cas in self.history
            if not keys or not command.keys or keys.intersection(command.keys)
        ]
        return "\n".join(f"  {line}" for line in lines[-12:])


def show_request(command, cas):
    request = command.encode(cas)
    if not command.binary:
        return brief(request.replace(LONGEST_KEY, b"{k*250}"), 200)
    body = brief(request[HEADER.size :].replace(LONGEST_KEY, b"{k*250}"), 200)
    return f"opcode {request[1]:#04x} cas {HEADER.unpack_from(request)[-1]} body {body}"


def show(replies):
    def fields(reply):
        return " ".join(f"{name}={brief(value, 100)}" for name, value in reply.items())

    return " | ".join(map(fields, replies)) or "nothing"


def difference(what, ours, theirs):
    return f"{what} differ\n  ours:      {show(ours)}\n  reference: {show(theirs)}"


def inspect(dice):
    """Only the meta protocol shows a TTL, so every dialect's work is looked at through it."""
    key = dice.key()
    return Command(key, text_line("mg", key, *"utfs"))


def retrain(pair, dice):
    """Stores values of a new vocabulary on both servers, until ours has a dictionary for it."""
    dice.new_vocabulary()
    before = pair.ours.text.compression()["dictionaries_adopted"]

    def has_new_dictionary():
        for _ in range(50):
            value = b"v" + b"".join(dice.choices(dice.vocabulary, k=100))
            pair.step(Command(b"a", text_line("set", "a", 0, 0, len(value), body=value)))
        return pair.ours.text.compression()["dictionaries_adopted"] > before

    wait_for("a new dictionary", has_new_dictionary, 60)


def check(dialects, bench, *, compresses=False):
    dice = Dice(SEED)
    bench.flags = ["-o", "compress", "-m", 16] * compresses
    pair = Pair(bench, dice)
    weights = {inspect: 8}
    for dialect in dialects:
        weights |= dialect.WEIGHTS
    for step in range(STEPS):
        try:
            if compresses and step % 1000 == 0:
                retrain(pair, dice)
            pair.step(dice.weighted(weights)(dice))
        except (CheckError, OSError, ValueError) as error:
            raise CheckError(
                f"SEED={SEED}, step {step}. Recent commands on the key, ending with this one:\n"
                f"{pair.recent()}\n{error}"
            ) from error
    expect(pair.ours.farewells(), pair.theirs.farewells())


CHECKS = {
    "differential-text": partial(check, [text]),
    "differential-meta": partial(check, [meta]),
    "differential-binary": partial(check, [binary]),
    "differential-mixed": partial(check, [text, meta, binary]),
    "differential-compressed": partial(check, [text, meta, binary], compresses=True),
}
