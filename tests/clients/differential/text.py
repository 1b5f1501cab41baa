"""Random commands of the classic text protocol."""

from differential.workload import Command, text_line


def noreply(dice):
    return dice.some("noreply", probability=0.15)


def store(dice):
    key = dice.key()
    value = dice.value(key)
    verb = dice.choice(("set", "set", "add", "replace", "append", "prepend", "cas", "cas"))
    cas = [lambda cas: cas] if verb == "cas" else []
    words = (verb, key, dice.flags(), dice.ttl(), len(value), *cas, *noreply(dice))
    return Command(key, text_line(*words, body=value))


def get(dice):
    key, *more = (dice.key() for _ in range(dice.choice((1, 1, 3, 8))))
    verb = dice.choice((["get"], ["gets"], ["gets"], ["gat", dice.ttl()], ["gats", dice.ttl()]))
    return Command(key, text_line(*verb, key, *more), more_keys=tuple(more))


def count(dice):
    key = dice.key(arithmetic=True)
    words = (dice.choice(("incr", "decr")), key, dice.number(), *noreply(dice))
    return Command(key, text_line(*words), arithmetic=True)


def touch(dice):
    key = dice.key()
    return Command(key, text_line("touch", key, dice.ttl(), *noreply(dice)))


def delete(dice):
    key = dice.key()
    return Command(key, text_line("delete", key, *dice.some(0), *noreply(dice)))


def administer(dice):
    flush = ("flush_all", *dice.some(0), *noreply(dice))
    others = (["version"], ["verbosity", 0, *noreply(dice)], ["stats", "reset"])
    return Command(None, text_line(*dice.choice((flush, *others))))


WEIGHTS = {store: 38, get: 32, count: 15, touch: 6, delete: 7, administer: 2}
