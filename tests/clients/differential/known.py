"""Every way in which we may differ from memcached 1.6.18.

Allowed for here:
- CAS numbers are mapped, not compared.
- Times may be 2 s apart. 1.6.18 gives the `exp` of `me` a minus sign, so its sign is ignored.
- The version, and the slab class and item size in `me`, are each server's own.
- 1.6.18 forgets that a key was base64 unless `ms b` wrote the item whole, and echoes it raw.
- 1.6.18 pads a number that has lost digits with spaces, and we never do (see `Pair.tidy`).
- 1.6.18 reports the T of `ma` but may not keep it, so the number is then stored afresh.
- `total_items` is not compared: 1.6.18 counts arithmetic in it only when it can't work in place.

Never generated:
- What 1.6.18 lacks: `mg` C and E, `ms` E, s and N, `md` E and x, and `ma` E.
- `ma` with both N and q, where 1.6.18 answers although it was told to be quiet.
- Arithmetic on a stored number of 2^63 or more, which 1.6.18 now and then calls non-numeric.
- Stale and win marks on numbers: 1.6.18 keeps them through arithmetic only if it works in place.
- `t` ahead of N or T, or with a TTL in the past, where 1.6.18 reports the old or a wrapped TTL.
"""

from base64 import b64encode
from collections import defaultdict

from differential.binary import VERSION
from differential.workload import RAW_BLOB, RAW_NUMBER

SECONDS_APART = 2
NEVER_ISSUED = 2**63 - 1


class CasMap:
    """For each key, the CAS numbers seen so far, as pairs of ours and the reference's."""

    def __init__(self):
        self.pairs = defaultdict(list)

    def agree(self, key, ours, theirs):
        if 0 in (ours, theirs):
            return ours == theirs
        pairs = self.pairs[key]
        if (ours, theirs) in pairs:
            return True
        if any(ours == seen[0] or theirs == seen[1] for seen in pairs):
            return False
        pairs.append((ours, theirs))
        return True

    def pick(self, dice, key):
        """Mostly the newest pair, sometimes an outdated one, sometimes one that never was."""
        age = dice.choice((1, 1, 1, 1, 2, None))
        pairs = self.pairs[key]
        return pairs[-age] if age and age <= len(pairs) else (NEVER_ISSUED, NEVER_ISSUED)


def restore_base64(reply):
    if "code" in reply and reply.get("key") in (RAW_BLOB, RAW_NUMBER):
        reply = reply | {"key": b64encode(reply["key"])}
        if "order" in reply:
            reply |= {"order": reply["order"].replace(b"k", b"kb"), b"b": b""}
    return reply


def strip_padding(reply):
    return reply | {"value": reply["value"].rstrip(b" ")}


def safe_number(value):
    digits = value.rstrip(b" ")
    return digits[:18] if digits.isdigit() and 2**63 <= int(digits) < 2**64 else digits


def field_agrees(name, ours, theirs):
    if name in ("class", "size"):
        return True
    if name == "exp":
        return abs(abs(int(ours)) - abs(int(theirs))) <= SECONDS_APART
    if name in ("ttl", "idle") and b"-1" not in (ours, theirs):
        return abs(int(ours) - int(theirs)) <= SECONDS_APART
    return ours == theirs


def reply_agrees(ours, theirs, key, cas_map):
    if ours.keys() != theirs.keys():
        return False
    fields = set(theirs) - {"cas"}
    if theirs.get("code") == b"VERSION":
        fields.remove("text")
    elif theirs.get("opcode") == VERSION:
        fields.remove("value")
    elif theirs.get("code") == b"VALUE":
        key = theirs["key"]
    if not all(field_agrees(name, ours[name], theirs[name]) for name in fields):
        return False
    return "cas" not in theirs or cas_map.agree(key, int(ours["cas"]), int(theirs["cas"]))
