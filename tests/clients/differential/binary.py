"""Random commands of the binary protocol."""

import struct

from differential.wire import NOOP, packet
from differential.workload import Command, holds_number

# Each is an opcode and its quiet form.
GET, GETK, GAT, GATK = (0x00, 0x09), (0x0C, 0x0D), (0x1D, 0x1E), (0x23, 0x24)
SET, ADD, REPLACE = (0x01, 0x11), (0x02, 0x12), (0x03, 0x13)
APPEND, PREPEND, DELETE = (0x0E, 0x19), (0x0F, 0x1A), (0x04, 0x14)
INCREMENT, DECREMENT = (0x05, 0x15), (0x06, 0x16)
FLUSH, QUIT = (0x08, 0x18), (0x07, 0x17)
TOUCH, VERSION, STAT = 0x1C, 0x0B, 0x10
DO_NOT_CREATE = 0xFFFFFFFF


def pick_key(dice, *, arithmetic=False):
    return dice.key(raw=dice.chance(0.2), arithmetic=arithmetic)


def pick_opcode(dice, *pairs):
    return dice.choice(pairs)[dice.chance(0.25)]


def expiry(dice):
    return struct.pack(">I", dice.ttl(signed=False))


def command(dice, opcode, key=b"", *, takes_cas=False, **body):
    opaque = dice.getrandbits(31)
    with_cas = takes_cas and dice.chance(0.25)

    def encode(cas):
        return packet(opcode, key, cas=cas if with_cas else 0, opaque=opaque, **body)

    return Command(key or None, encode, binary=True, arithmetic=opcode in INCREMENT + DECREMENT)


def get(dice):
    return command(dice, pick_opcode(dice, GET, GETK), pick_key(dice))


def touch(dice):
    opcode = dice.choice((TOUCH, *GAT, *GATK))
    return command(dice, opcode, pick_key(dice), extras=expiry(dice))


def store(dice):
    key = pick_key(dice)
    opcode = pick_opcode(dice, SET, SET, ADD, REPLACE)
    extras = struct.pack(">I", dice.flags()) + expiry(dice)
    return command(dice, opcode, key, takes_cas=True, extras=extras, value=dice.value(key))


def extend(dice):
    key = pick_key(dice)
    opcode = pick_opcode(dice, APPEND, PREPEND)
    return command(dice, opcode, key, takes_cas=True, value=dice.value(key))


def count(dice):
    key = pick_key(dice, arithmetic=True)
    create = holds_number(key) and dice.chance(0.6)
    ttl = dice.live_ttl() if create else DO_NOT_CREATE
    extras = struct.pack(">QQI", dice.number(), dice.number(), ttl)
    opcode = pick_opcode(dice, INCREMENT, DECREMENT)
    return command(dice, opcode, key, takes_cas=True, extras=extras)


def delete(dice):
    return command(dice, pick_opcode(dice, DELETE), pick_key(dice), takes_cas=True)


def administer(dice):
    opcode = dice.choice((*FLUSH, NOOP, VERSION, STAT))
    if opcode in FLUSH:
        return command(dice, opcode, extras=dice.choice((b"", bytes(4))))
    if opcode == STAT:
        return Command(None, lambda _: packet(STAT, b"reset"), binary=True)
    return command(dice, opcode)


WEIGHTS = {get: 25, touch: 10, store: 28, extend: 10, count: 16, delete: 9, administer: 2}
