"""Every command with too few words, too many, and junk in each field.

Clients decide by an error's class whether to reconnect, so the classes must agree. Where 1.6.45 is
known to differ from the reference, `expected` says what it does.
"""

from differential.compare import REFERENCE
from differential.wire import TextConnection
from harness import CheckError

STORES = (b"set", b"add", b"replace", b"append", b"prepend", b"cas", b"ms")
LINES = (
    *(b"%b k 0 0 9" % verb for verb in STORES[:5]),
    *(b"cas k 0 0 9 1", b"ms k 9 T0 F0", b"get k", b"gets k", b"gat 0 k", b"gats 0 k"),
    *(b"incr k 1", b"decr k 1", b"touch k 0", b"delete k 0", b"mg k T0", b"md k C1", b"ma k D1"),
    *(b"me k", b"verbosity 0", b"cache_memlimit 64", b"stats cachedump 63 1"),
    *(b"slabs automove 1", b"lru_crawler tocrawl 0"),
)
JUNK = (b"x", b"-1", b"1.5", b"1x", b"9" * 30, b"k" * 251)
# If this ever ran as a command, the canary would be gone.
BODY = b"flush_all"
CLIENT_ERROR = [b"CLIENT_ERROR"]


def variants(words):
    yield from (words[:count] for count in range(1, len(words)))
    yield from (words + [b"x"] * count for count in (1, 2, 5))
    for at in range(1, len(words)):
        yield from ([*words[:at], junk, *words[at + 1 :]] for junk in JUNK)


def has_body(words):
    at = 2 if words[0] == b"ms" else 4
    return words[0] in STORES and words[at : at + 1] == [b"9"]


def classes(server, words):
    """The first word of each reply, from a server that holds only a number and a canary."""
    connection = TextConnection(server.port)
    connection.ask(b"flush_all\r\nset k 0 0 1\r\n1\r\nset canary 0 0 1\r\n1\r\n")
    body = BODY + b"\r\n" if has_body(words) else b""
    replies = connection.ask(b" ".join(words) + b"\r\n" + body)
    survives = connection.ask(b"mg canary\r\n")[0]["code"] == b"HD"
    connection.input.close()
    connection.socket.close()
    return [b"NUMBER" if reply["code"].isdigit() else reply["code"] for reply in replies], survives


def expected(reference, words, whole):
    verb, is_short, is_long = words[0], len(words) < len(whole), len(words) > len(whole)
    if is_long and verb in (*STORES[:6], b"incr", b"decr", b"touch"):
        words = whole
    if verb == b"delete" and len(words) == len(whole) and words[2].lstrip(b"-").isdigit():
        words = [*words[:2], b"0"]
    theirs, _ = classes(reference, words)
    if has_body(words):
        # The reference goes on to run a refused store's body.
        theirs = theirs[:1]
    lacks_arguments = len(words) == 1 or verb not in (b"slabs", b"lru_crawler")
    if is_short and lacks_arguments and (theirs == [b"ERROR"] or verb in (b"gat", b"gats")):
        return CLIENT_ERROR
    return theirs


def is_newer_flag(words):
    return words[0] in (b"mg", b"ms", b"md", b"ma") and b"x" in words[2:]


def check(bench):
    ours, reference = bench.server(), bench.server(binary=REFERENCE)
    differences = []
    for whole in map(bytes.split, LINES):
        for words in variants(whole):
            # Without arguments, `stats` is a whole command, and its lines differ.
            if is_newer_flag(words) or words == [b"stats"]:
                continue
            got, wanted = classes(ours, words), (expected(reference, words, whole), True)
            if got != wanted:
                differences.append(f"{b' '.join(words)[:60]}: {got}, not {wanted}")
    if differences:
        raise CheckError("\n".join(differences))


CHECKS = {"differential-malformed": check}
