"""Fills a server on this machine, and then has all the clients that it takes stall.

Usage: crowd.py PORT [KIND...]. It fails if the server does not live through them.
"""

import resource
import selectors
import socket
import sys
import time

VALUE_BYTES = 1_000_000
PIECE_BYTES = 65536
# The clients stop once none could send anything for this long.
QUIET_SECS = 3
LONGEST_SECS = 120

# What each client tries to send. None of them ever reads.
KINDS = {
    "uploads": b"set upload 0 0 %d\r\n" % VALUE_BYTES + bytes(VALUE_BYTES - 1000),
    "small-uploads": b"set upload 0 0 16000\r\n" + bytes(15000),
    "readers": b"get 0 1 2 3 4 5 6 7\r\n",
    "pipelines": b"get small\r\n" * 200_000,
    "readers-that-upload": b"get 0 1 2 3 4 5 6 7\r\n"
    + (b"set upload 0 0 %d\r\n%s\r\n" % (VALUE_BYTES, bytes(VALUE_BYTES))) * 2,
}


def ask(port, requests):
    with socket.create_connection(("127.0.0.1", port), timeout=LONGEST_SECS) as peer:
        for request in requests:
            peer.sendall(request)
        peer.shutdown(socket.SHUT_WR)
        return peer.makefile("rb").read().decode()


def stats(port):
    rows = [row.split() for row in ask(port, [b"stats\r\nstats settings\r\n"]).splitlines()]
    return {row[1]: row[2] for row in rows if len(row) == 3}


def store(port, keys, size):
    ask(port, (b"ms %s %d q\r\n%s\r\n" % (key.encode(), size, bytes(size)) for key in keys))


def stall(port, count, request):
    """Returns the clients, which have sent as much as was taken from them."""
    clients, sending = [], selectors.DefaultSelector()
    for _ in range(count):
        client = socket.create_connection(("127.0.0.1", port), timeout=LONGEST_SECS)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, PIECE_BYTES)
        client.setblocking(False)
        sending.register(client, selectors.EVENT_WRITE, memoryview(request))
        clients.append(client)
    end = time.monotonic() + LONGEST_SECS
    while time.monotonic() < end and (ready := sending.select(QUIET_SECS)):
        for (client, _, _, unsent), _ in ready:
            sending.unregister(client)
            try:
                unsent = unsent[client.send(unsent[:PIECE_BYTES]) :]
            except BlockingIOError:
                pass
            except ConnectionError:
                continue
            if unsent:
                sending.register(client, selectors.EVENT_WRITE, unsent)
    return clients


def main():
    port, kinds = int(sys.argv[1]), sys.argv[2:] or KINDS
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    first = stats(port)
    store(port, (f"fill{n}" for n in range(int(first["maxbytes"]) // 900_000)), VALUE_BYTES)
    for kind in kinds:
        store(port, "01234567", VALUE_BYTES)
        store(port, ["small"], 8000)
        # One place is left for the question whether the server lives.
        clients = stall(port, int(first["maxconns"]) - 1, KINDS[kind])
        now = stats(port)
        print(f"{kind}: {now['curr_connections']} connections, {now['buffer_bytes']} in buffers")
        for client in clients:
            client.close()
        while int(stats(port).get("curr_connections", 2)) > 1:
            time.sleep(0.2)


if __name__ == "__main__":
    main()
