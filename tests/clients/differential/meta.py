"""Random meta commands, with every flag that memcached 1.6.18 has."""

from base64 import b64encode

from differential.workload import Command, holds_number, text_line


def compare_cas(cas):
    return f"C{cas}"


def pick_key(dice, *, arithmetic=False):
    """A key, its spelling on the wire, and the flag that this spelling needs."""
    raw = dice.chance(0.2)
    key = dice.key(raw=raw, arithmetic=arithmetic)
    return (key, b64encode(key), ["b"]) if raw else (key, key, [])


def shuffled(dice, *flags):
    """`flags` and some that every command takes, in any order."""
    opaque = f"O{dice.getrandbits(dice.choice((8, 120))):x}"
    mixed = [*flags, *dice.some("k", opaque), *dice.some("Phint", "Lpath/", probability=0.05)]
    dice.shuffle(mixed)
    return mixed


def quiet(dice):
    return dice.some("q", probability=0.15)


def get(dice):
    key, spelled, base64 = pick_key(dice)
    changes = dice.some(f"N{dice.live_ttl()}", f"T{dice.live_ttl()}", probability=0.2)
    # Each threshold is far from every TTL, so that a tick of one server's clock decides nothing.
    changes += dice.some(f"R{dice.choice((30, 3000, 100_000))}", probability=0.2)
    if holds_number(key):
        changes = [flag for flag in changes if flag.startswith("T")]
    asked = dice.some(*"cfhlstv", probability=0.5) + dice.some("u", probability=0.15)
    flags = shuffled(dice, *base64, *asked, *quiet(dice))
    return Command(key, text_line("mg", spelled, *changes, *flags))


def store(dice):
    key, spelled, base64 = pick_key(dice)
    value = dice.value(key)
    flags = dice.some("c", f"F{dice.flags()}", f"T{dice.ttl()}", probability=0.5)
    flags += dice.some(f"M{dice.choice('EAPRS')}", probability=0.5) + dice.some(compare_cas)
    if not holds_number(key):
        flags += dice.some("I")
    flags = shuffled(dice, *base64, *flags, *quiet(dice))
    return Command(key, text_line("ms", spelled, len(value), *flags, body=value))


def delete(dice):
    key, spelled, base64 = pick_key(dice)
    flags = dice.some(compare_cas)
    if not holds_number(key) and dice.chance(0.5):
        flags += ["I", *dice.some(f"T{dice.ttl()}", probability=0.5)]
    return Command(key, text_line("md", spelled, *shuffled(dice, *base64, *flags, *quiet(dice))))


def count(dice):
    key, spelled, base64 = pick_key(dice, arithmetic=True)
    create = dice.some(f"N{dice.live_ttl()}") if holds_number(key) else []
    touch = dice.some(f"T{dice.live_ttl()}", probability=0.2)
    flags = dice.some(*"tcv", f"D{dice.number()}", f"M{dice.choice('I+D-')}", probability=0.5)
    flags += dice.some(compare_cas, probability=0.2)
    flags += dice.some(f"J{dice.number()}", probability=0.5) if create else quiet(dice)
    words = ("ma", spelled, *create, *touch, *shuffled(dice, *base64, *flags))
    return Command(key, text_line(*words), arithmetic=True, counts_and_touches=bool(touch))


def debug(dice):
    key, spelled, base64 = pick_key(dice)
    return Command(key, text_line("me", spelled, *base64))


# `mn` needs no weight: it follows every command.
WEIGHTS = {get: 38, store: 32, delete: 11, count: 16, debug: 3}
