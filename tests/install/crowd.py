"""Fills a server on this machine, and then has all the clients that it takes stall.

Usage: crowd.py [--tls] PID PORT [KIND...]. It fails if the server does not live through them.
"""

import argparse
import contextlib
import os
import resource
import selectors
import signal
import socket
import ssl
import time

VALUE_BYTES = 1_000_000
PIECE_BYTES = 65536
# The clients stop once none could send anything for this long.
QUIET_SECS = 1
LONGEST_SECS = 120
SENDING_SECS = 10

UPLOAD = b"set upload 0 0 %d\r\n%s\r\n" % (VALUE_BYTES, bytes(VALUE_BYTES))
# What each client tries to send. None of them ever reads.
KINDS = {
    "uploads": UPLOAD[:-1000],
    "small-uploads": b"set upload 0 0 16000\r\n" + bytes(15000),
    "readers": b"get 0 1 2 3 4 5 6 7\r\n",
    "pipelines": b"get small\r\n" * 200_000,
    "readers-that-upload": b"get 0 1 2 3 4 5 6 7\r\n" + UPLOAD * 2,
    "readers-that-quit": b"get small small small small small small small\r\nquit\r\n",
}
# The first clients of a mixed crowd. They hold memory that is outside the budget.
OBSERVERS = [b"watch fetchers mutations\r\n"] * 20 + [b"stats prefixes\r\n" * 1000] * 8


def connect(server):
    peer = socket.create_connection(("127.0.0.1", server.port), timeout=LONGEST_SECS)
    # The kernel holds this for each of the clients, too.
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, PIECE_BYTES)
    return server.tls.wrap_socket(peer) if server.tls else peer


def trusting():
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def ask(server, requests):
    with connect(server) as peer:
        for request in requests:
            peer.sendall(request)
        peer.sendall(b"quit\r\n")
        return peer.makefile("rb").read().decode()


def stats(server):
    # A server that has no place left gives no figures.
    for _ in range(LONGEST_SECS * 5):
        with contextlib.suppress(ssl.SSLError, ConnectionResetError):
            reply = ask(server, [b"stats\r\nstats settings\r\n"])
            if reply.startswith("STAT"):
                rows = [row.split() for row in reply.splitlines()]
                return {row[1]: row[2] for row in rows if len(row) == 3}
        time.sleep(0.2)
    raise ConnectionError("the server does not answer")


def connections(server):
    """With the one that asks."""
    return int(stats(server)["curr_connections"])


def store(server, keys, size):
    ask(server, (b"ms %s %d q\r\n%s\r\n" % (key.encode(), size, bytes(size)) for key in keys))


def send(sending):
    end = time.monotonic() + SENDING_SECS
    while time.monotonic() < end and (ready := sending.select(QUIET_SECS)):
        for (client, _, _, unsent), _ in ready:
            sending.unregister(client)
            try:
                unsent = unsent[client.send(unsent[:PIECE_BYTES]) :]
            except (BlockingIOError, ssl.SSLWantWriteError):
                pass
            except (ConnectionError, ssl.SSLError):
                continue
            if unsent:
                sending.register(client, selectors.EVENT_WRITE, unsent)


def stall(server, requests):
    """Returns the clients, which have sent as much as was taken from them."""
    clients, sending = [], selectors.DefaultSelector()
    for request in requests:
        client = connect(server)
        client.setblocking(False)
        sending.register(client, selectors.EVENT_WRITE, memoryview(request))
        clients.append(client)
    # One process cannot outrun the server, as many would, or as they do when its CPU quota is used
    # up. So it is held up at first. What fills windows that have grown is the kernel's to bound.
    os.kill(server.pid, signal.SIGSTOP)
    try:
        send(sending)
    finally:
        os.kill(server.pid, signal.SIGCONT)
    for _ in range(2):
        send(sending)
    return clients


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--tls", action="store_const", const=trusting())
    parser.add_argument("pid", type=int)
    parser.add_argument("port", type=int)
    parser.add_argument("kinds", nargs="*", default=[*KINDS, "mixed"])
    server = parser.parse_args()
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    first = stats(server)
    for kind in server.kinds:
        # The cache has given way to the crowd before.
        missing_bytes = int(first["maxbytes"]) - int(stats(server)["bytes"])
        store(server, (f"{kind}{n}" for n in range(missing_bytes // 900_000)), VALUE_BYTES)
        store(server, "01234567", VALUE_BYTES)
        store(server, ["small"], 8000)
        store(server, (f"{n:0240}:" for n in range(4096 if kind == "mixed" else 0)), 1)
        # One place is left for the question whether the server lives.
        count = int(first["maxconns"]) - connections(server)
        mixed = OBSERVERS + [*KINDS.values()] * count
        requests = mixed if kind == "mixed" else [KINDS[kind]] * count
        clients = stall(server, requests[:count])
        now = stats(server)
        print(f"{kind}: {now['curr_connections']} connections, {now['buffer_bytes']} in buffers")
        for client in clients:
            client.close()
        # Among so many packets a reset can be lost, and then its connection stays.
        while connections(server) > int(first["maxconns"]) // 10:
            time.sleep(0.2)


if __name__ == "__main__":
    main()
