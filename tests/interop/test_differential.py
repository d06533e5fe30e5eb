"""The same seeded streams go to ebbcache and to memcached, and must get the same replies.

ebbcache follows 1.6.45. What has changed since Debian's 1.6.18 is sent only to a memcached that
is new enough: name one in $MEMCACHED.
"""

import random
import re
import socket
import struct

import pytest
from support import talk

KEYS = ["a", "b", "c", "k" * 250]
# Apart from the others, as memcached pads a number that gets shorter.
COUNTERS = ["n1", "n2"]
EXPTIMES = [0, 0, 0, 1000, 5000, 2592000, -1, 2592001]
TOKEN = b"@TOKEN@@"
NOOP = struct.pack(">BBHBBHIIQ", 0x80, 0x0A, 0, 0, 0, 0, 0, 0xFFFFFFFF, 0)


def value(rng):
    return rng.randbytes(rng.choice([0, 1, 9, 300, 2040, 9000]))


def text_request(rng, is_current):
    key, counter, exptime = rng.choice(KEYS), rng.choice(COUNTERS), rng.choice(EXPTIMES)
    data, noreply = value(rng), rng.choice(["", "", "", " noreply"])
    fields = f"{rng.choice([0, 7, 2**32 - 1])} {exptime} {len(data)}"
    number = str(rng.choice([0, 1, 99, 2**64 - 1]))
    verb = rng.choice(["set", "set", "add", "replace", "append", "prepend"])
    bad = ["bogus", f"incr {counter} x", f"touch {key} x", f"delete {'k' * 251}", "set a 0 0 -1"]
    if is_current:
        bad += ["", "get", "x", " get a", "incr a", "gat 1", "gat x a", "set a 0 0", "flush_all x"]
        bad += ["set a x 0 1\r\nx", "cas a 0 0 1\r\nx", f"set {'k' * 251} 0 0 1\r\nx", "verbosity"]
        bad += ["x noreply", "incr a x noreply", "stats bogus", "set a 0 0 1\r\nxyz", "shutdown"]
    line, body = rng.choice(
        [
            *[(f"{verb} {key} {fields}{noreply}", data)] * 4,
            (f"cas {key} {fields} {rng.choice([TOKEN.decode(), '0'])}{noreply}", data),
            (f"{rng.choice(['get', 'gets'])} {' '.join(rng.choices(KEYS, k=3))}", None),
            (f"{rng.choice(['gat', 'gats'])} {exptime} {key}", None),
            (f"touch {key} {exptime}{noreply}", None),
            (f"delete {rng.choice([key, counter])}{noreply}", None),
            (f"set {counter} 0 0 {len(number)}", number.encode()),
            (f"{rng.choice(['incr', 'decr'])} {counter} {number}{noreply}", None),
            (rng.choice(bad), None),
        ]
    )
    return key, line.encode() + b"\r\n" + (b"" if body is None else body + b"\r\n")


def meta_request(rng, is_current):
    key, data = rng.choice(KEYS), value(rng)
    ttl, cas = f"T{rng.choice([0, 1000, 5000])}", f"C{TOKEN.decode()}"
    flags = {
        "mg": ["v", "f", "s", "t", "c", "q", "h", "u", ttl, "N2000", "R3000"],
        "ms": ["q", "F9", ttl, cas, "I", "M" + rng.choice("SEAPR")],
        "md": ["q", cas, "I", ttl],
        "ma": ["v", "t", "N2000", "J5", "D3", ttl, "M" + rng.choice("ID+-")],
    }
    verb = rng.choice(["mg", "mg", "ms", "ms", "md", "ma"])
    choices = flags[verb]
    if is_current:
        choices += ["k", "Oxy", "c", "s", "x", "q", "N2000", f"E{rng.randrange(10**6, 10**7)}"]
        choices += [rng.choice(["Y", "Tx", "Fx", "Jx", "Dx", "Cx", "T", "9", "P", "L", "MZ"])]
        choices += [cas] if verb == "mg" else []
    key = rng.choice(COUNTERS) if verb == "ma" else key
    words = [verb, key, *([str(len(data))] if verb == "ms" else [])]
    words += rng.sample(choices, rng.randrange(5))
    return key, " ".join(words).encode() + b"\r\n" + (data + b"\r\n" if verb == "ms" else b"")


def binary_request(rng, _):
    key, exptime = rng.choice(KEYS), rng.choice([0, 0, 1000, 2592001])
    counting = struct.pack(">QQI", rng.choice([1, 2**63]), 7, rng.choice([0, 2**32 - 1]))
    opcodes, extras, body = rng.choice(
        [
            *[([1, 2, 3, 0x11, 0x12, 0x13], struct.pack(">II", 7, exptime), value(rng))] * 2,
            ([0x0E, 0x0F, 0x19, 0x1A], b"", value(rng)),
            ([0x00, 0x09, 0x0C, 0x0D, 0x04, 0x14], b"", b""),
            ([0x1C, 0x1D, 0x1E, 0x23, 0x24], struct.pack(">I", exptime), b""),
            ([0x05, 0x06, 0x15, 0x16], counting, b""),
        ]
    )
    key = rng.choice(COUNTERS) if extras is counting else key
    sizes = (len(key), len(extras), 0, 0, len(extras) + len(key) + len(body))
    header = struct.pack(">BBHBBHII", 0x80, rng.choice(opcodes), *sizes, rng.getrandbits(31))
    return key, header + rng.choice([bytes(8)] * 4 + [TOKEN]) + extras + key.encode() + body


class Peer:
    def __init__(self, port, is_binary):
        self.port, self.is_binary = port, is_binary
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=10)
        self.replies = self.socket.makefile("rb")

    def exchange(self, key, request):
        """The servers number their CAS tokens differently, so each gets its own."""
        if TOKEN in request:
            found = re.search(rb"cas=(\d+)", talk(self.port, f"me {key}\r\n".encode()))
            token = int(found[1]) if found else 1
            encoded = struct.pack(">Q", token) if self.is_binary else b"%d" % token
            request = request.replace(TOKEN, encoded)
        self.socket.sendall(request + (NOOP if self.is_binary else b"mn\r\n"))
        return list(self.packets() if self.is_binary else self.lines())

    def packets(self):
        while (header := self.replies.read(24))[12:16] != b"\xff" * 4:
            body = self.replies.read(int.from_bytes(header[8:12], "big"))
            yield header[:16], header[16:] != bytes(8), body

    def lines(self):
        while (line := self.replies.readline()) != b"MN\r\n":
            assert line, "the connection was closed"
            if found := re.match(rb"VALUE \S+ \d+ (\d+)|VA (\d+)", line):
                yield self.replies.read(int(found[1] or found[2]) + 2)
            line = re.sub(rb"^(VALUE \S+ \d+ \d+) \d+| c[1-9]\d*", rb"\1 TOKEN", line)
            line = re.sub(rb" t(\d+)", lambda ttl: b" t~%d" % round(int(ttl[1]), -2), line)
            # 1.6.18 ends some meta replies in a space.
            yield line.replace(b" \r\n", b"\r\n")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("generate", [text_request, meta_request, binary_request])
def test_same_replies(port, memcached, generate, seed):
    version = talk(memcached, b"version\r\n").split()[1]
    is_current = tuple(map(int, version.split(b"."))) >= (1, 6, 45)
    ours, theirs = (Peer(server, generate is binary_request) for server in (port, memcached))
    rng = random.Random(seed)
    for step in range(4000):
        key, request = generate(rng, is_current)
        assert ours.exchange(key, request) == theirs.exchange(key, request), (step, request[:400])
