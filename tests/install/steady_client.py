"""Keeps one connection to 127.0.0.1:PORT busy until SIGTERM, and checks every reply.

It prints "ready" once it has stored its keys. A miss, an old value or a closed connection ends it
with an error.
"""

import random
import signal
import socket
import sys
import time

KEYS = [b"steady:%d" % number for number in range(200)]


class Client:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=30)
        self.replies = self.socket.makefile("rb")
        self.values: dict[bytes, bytes] = {}
        self.checked = 0

    def expect(self, request: bytes, reply: bytes) -> None:
        self.socket.sendall(request + b"\r\n")
        found = self.replies.read(len(reply) + 2)
        if found != reply + b"\r\n":
            sys.exit(f"{request!r} got {found!r}, not {reply!r}")
        self.checked += 1

    def set(self, key: bytes) -> None:
        value = self.values[key] = b"%d" % self.checked
        self.expect(b"ms %s %d\r\n%s" % (key, len(value), value), b"HD")

    def get(self, key: bytes) -> None:
        value = self.values.get(key)
        self.expect(b"mg %s v" % key, b"VA %d\r\n%s" % (len(value), value) if value else b"EN")

    def append(self, key: bytes) -> None:
        self.expect(b"ms %s 1 MA\r\n+" % key, b"HD" if key in self.values else b"NS")
        if key in self.values:
            self.values[key] += b"+"

    def delete(self, key: bytes) -> None:
        self.expect(b"md " + key, b"HD" if self.values.pop(key, None) else b"NF")


def main(port: int) -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    client, rng = Client(port), random.Random(1)
    for key in KEYS:
        client.set(key)
    print("ready", flush=True)
    steps = [client.get, client.get, client.set, client.append, client.delete]
    while signal.SIGTERM not in signal.sigpending():
        rng.choice(steps)(rng.choice(KEYS))
        time.sleep(0.05)
    for key in KEYS:
        client.get(key)
    print(f"{client.checked} replies were right")


if __name__ == "__main__":
    main(int(sys.argv[1]))
