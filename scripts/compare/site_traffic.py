"""A web site's use of a cache: pages read cache-aside, and small items that nobody reads."""

import random
import re
from itertools import accumulate, count
from socket import socket

from harness import Failed

READS_IN_A_STEP = 20
MARKER_BYTES = 30
FOUND = re.compile(rb"VALUE (\S+) ")


class Site:
    def __init__(self, peer: socket, pages: int, page_bytes: int) -> None:
        self.peer, self.page_bytes = peer, page_bytes
        self.pages = [b"page:%d" % number for number in range(pages)]
        self.zipf = list(accumulate(rank**-0.9 for rank in range(1, pages + 1)))
        self.random, self.numbers = random.Random(1), count()
        self.reads = 0
        # Of keys and values.
        self.stored_bytes = 0

    def new_key(self, prefix: str) -> bytes:
        return b"%s:%d" % (prefix.encode(), next(self.numbers))

    def exchange(self, request: bytes, lines: int = 0) -> bytes:
        """Reads so many lines, or else up to an END."""
        self.peer.sendall(request)
        reply = b""
        while reply.count(b"\n") < lines if lines else not reply.endswith(b"END\r\n"):
            if not (piece := self.peer.recv(1 << 18)):
                raise Failed("the server closed the connection")
            reply += piece
        return reply

    def get(self, keys: list[bytes]) -> set[bytes]:
        return set(FOUND.findall(self.exchange(b"get %s\r\n" % b" ".join(keys))))

    def store(self, writes: list[tuple[bytes, bytes, int]]) -> list[bool]:
        """Each is a verb, a key and a size. Returns which were stored."""
        form = b"%s %s 0 0 %d\r\n%s\r\n"
        request = b"".join(form % (verb, key, size, b"x" * size) for verb, key, size in writes)
        stored = [line == b"STORED" for line in self.exchange(request, len(writes)).splitlines()]
        for (_, key, size), is_stored in zip(writes, stored, strict=True):
            self.stored_bytes += is_stored * (len(key) + size)
        return stored

    def step(self) -> None:
        keys = self.random.choices(self.pages, cum_weights=self.zipf, k=READS_IN_A_STEP)
        found = self.get(keys)
        self.reads += len(keys)
        writes = [(b"set", key, self.page_bytes) for key in dict.fromkeys(keys) if key not in found]
        markers = [(verb, self.new_key("marker"), MARKER_BYTES) for verb in (b"add", b"set")]
        self.store(writes + markers)

    def run_until_stored(self, total_bytes: float) -> None:
        while self.stored_bytes < total_bytes:
            self.step()
