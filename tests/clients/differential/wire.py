"""One connection in one protocol. Replies are parsed into named fields, ready to compare."""

import re
import socket
import struct

from harness import HOST, CheckError

HEADER = struct.Struct(">BBHBBHIIQ")
NOOP = 0x0A
# The fields of meta replies that known.py treats specially.
META_FIELDS = {b"c": "cas", b"t": "ttl", b"l": "idle", b"k": "key"}
DEBUG_FIELDS = {b"cas": "cas", b"exp": "exp", b"la": "idle", b"cls": "class", b"size": "size"}
COUNTER = re.compile(rb"STAT (cmd_\w+|\w+_hits|\w+_misses|cas_badval) (\d+)\r\n")


def packet(opcode, key=b"", *, extras=b"", value=b"", cas=0, opaque=0):
    body = extras + key + value
    return HEADER.pack(0x80, opcode, len(key), len(extras), 0, 0, len(body), opaque, cas) + body


class Connection:
    def __init__(self, port):
        self.socket = socket.create_connection((HOST, port), timeout=10)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.input = self.socket.makefile("rb")

    def read(self, length):
        data = self.input.read(length)
        if len(data) < length:
            raise CheckError(f"the connection closed after {len(data)} of {length} bytes")
        return data

    def last_words(self, request):
        """Everything that the server sends between `request` and closing the connection."""
        self.socket.sendall(request)
        return self.input.read()


class TextConnection(Connection):
    def ask(self, request):
        # The no-op marks the end of the reply, which for a quiet command may be empty.
        self.socket.sendall(request + b"mn\r\n")
        return [self.parse(line) for line in iter(self.line, b"MN")]

    def counters(self):
        self.socket.sendall(b"stats\r\n")
        page = b""
        while not page.endswith(b"END\r\n"):
            page += self.input.read1() or self.read(1)
        return {name.decode(): int(count) for name, count in COUNTER.findall(page)}

    def compression(self):
        self.socket.sendall(b"stats compression\r\n")
        lines = (line.decode().split() for line in iter(self.line, b"END"))
        return {name: int(value) for _, name, value in lines if value.isdigit()}

    def line(self):
        line = self.input.readline()
        if not line.endswith(b"\r\n"):
            raise CheckError(f"a line does not end in CRLF: {line[:200]!r}")
        return line[:-2]

    def parse(self, line):
        code, *words = line.split(b" ")
        reply = {"code": code}
        if code == b"VALUE":
            reply |= zip(("key", "flags", "length", "cas"), words, strict=False)
        elif code == b"ME":
            reply["key"] = words[0]
            for name, _, value in (word.partition(b"=") for word in words[1:]):
                reply[DEBUG_FIELDS.get(name, name)] = value
        elif code in (b"VA", b"HD", b"EN", b"NS", b"EX", b"NF"):
            if code == b"VA":
                reply["length"] = words.pop(0)
            reply["order"] = b"".join(word[:1] for word in words)
            reply |= {META_FIELDS.get(word[:1], word[:1]): word[1:] for word in words}
        else:
            reply["text"] = b" ".join(words)
        if "length" in reply:
            reply["value"] = self.read(int(reply["length"]))
            reply["after value"] = self.line()
        return reply


class BinaryConnection(Connection):
    END = 0xFFFFFFFF

    def ask(self, request):
        self.socket.sendall(request + packet(NOOP, opaque=self.END))
        replies = []
        while (reply := self.parse())["opaque"] != self.END:
            replies.append(reply)
        return replies

    def parse(self):
        fields = HEADER.unpack(self.read(HEADER.size))
        magic, opcode, key_length, extras_length, data_type, status, length, opaque, cas = fields
        body = self.read(length)
        return {
            "magic and type": (magic, data_type),
            "opcode": opcode,
            "status": status,
            "opaque": opaque,
            "cas": cas,
            "extras": body[:extras_length],
            "key": body[extras_length:][:key_length],
            "value": body[extras_length + key_length :],
        }
