"""What the three dialects' generators share: the form of a command, and its random parts."""

import random
import time
from collections.abc import Callable
from dataclasses import dataclass

LONGEST_KEY = b"k" * 250
# Few keys, so that commands often meet each other's work.
BLOBS = (b"a", b"user:42", b"caf\xc3\xa9", LONGEST_KEY)
NUMBERS = (b"count", b"count:2")
# Keys that only base64 or the binary protocol can carry.
RAW_BLOB, RAW_NUMBER = b"\x00\x01raw\xff", b"\x00\x02count\xff"


@dataclass
class Command:
    key: bytes | None
    # Builds the request around a CAS number, which is different for each server.
    encode: Callable[[int], bytes]
    binary: bool = False
    arithmetic: bool = False
    counts_and_touches: bool = False
    more_keys: tuple[bytes, ...] = ()

    @property
    def keys(self):
        return (self.key, *self.more_keys) if self.key else ()


def text_line(*words, body=None):
    """An `encode` for a text or meta command. A word that is a function is given the CAS."""

    def encode(cas):
        parts = (word(cas) if callable(word) else word for word in words)
        line = b" ".join(part if isinstance(part, bytes) else str(part).encode() for part in parts)
        return line + b"\r\n" + (b"" if body is None else body + b"\r\n")

    return encode


def holds_number(key):
    return key in NUMBERS or key == RAW_NUMBER


class Dice(random.Random):
    # With one, values are made of its words, and so compress well.
    vocabulary = ()

    def new_vocabulary(self):
        self.vocabulary = [self.randbytes(8).hex().encode() for _ in range(100)]

    def chance(self, probability):
        return self.random() < probability

    def some(self, *options, probability=0.3):
        return [option for option in options if self.chance(probability)]

    def weighted(self, weights):
        return self.choices(list(weights), list(weights.values()))[0]

    def key(self, *, raw=False, arithmetic=False):
        number = self.chance(0.9 if arithmetic else 0.3)
        if raw:
            return RAW_NUMBER if number else RAW_BLOB
        return self.choice(NUMBERS if number else BLOBS)

    def number(self):
        return self.choice((0, 1, 9, self.randrange(1000), 2**32, 2**63, 2**64 - 1))

    def value(self, key):
        if holds_number(key):
            return b"%d" % self.number()
        if self.chance(0.15):
            return self.choice((b"", b"END\r\n", b"x\r\nmn\r\n"))
        length = self.randrange(10_000, 80_000) if self.chance(0.1) else self.randrange(300)
        if self.vocabulary:
            return b"v" + b"".join(self.choices(self.vocabulary, k=length // 16))
        # The letter keeps it from reading as a number.
        return b"v" + self.randbytes(length)

    def flags(self):
        return self.choice((0, 0, 1, 65536, 2**32 - 1))

    def live_ttl(self):
        """Long enough that nothing expires between one server's turn and the other's."""
        return self.choice((0, 1000, 5000, 30 * 86400, int(time.time()) + 20_000))

    def ttl(self, *, signed=True):
        if self.chance(0.9):
            return self.live_ttl()
        date_in_1970 = 30 * 86400 + 1
        return self.choice((-1, date_in_1970)) if signed else date_in_1970
