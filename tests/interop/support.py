import os
import socket
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PROGRAMS = Path(os.environ["EBBCACHE_PROGRAMS"])
MEMCACHED = os.environ.get("MEMCACHED", "memcached")


def free_ports(count=1):
    """The first of `count` free ports in a row."""
    while True:
        probes = [socket.socket() for _ in range(count)]
        try:
            probes[0].bind(("127.0.0.1", 0))
            first = probes[0].getsockname()[1]
            for offset, probe in enumerate(probes[1:], start=1):
                probe.bind(("127.0.0.1", first + offset))
            return first
        except (OSError, OverflowError):
            continue
        finally:
            for probe in probes:
                probe.close()


def eventually(check, seconds=20):
    deadline = time.monotonic() + seconds
    while not check():
        assert time.monotonic() < deadline, "it did not come to pass"
        time.sleep(0.05)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def run(*words, stdin=None, code=0, **settings):
    done = subprocess.run(
        list(map(str, words)), input=stdin, capture_output=True, timeout=600, **settings
    )
    assert done.returncode == code, (done.stdout + done.stderr).decode(errors="replace")[-4000:]
    return done.stdout.decode(errors="surrogateescape")


def cli(server, *words, **settings):
    address = f"127.0.0.1:{server}" if isinstance(server, int) else server
    return run(PROGRAMS / "ebbcache-cli", "-s", address, *words, **settings)


def talk(port, request):
    with socket.create_connection(("127.0.0.1", port), timeout=20) as peer:
        peer.sendall(request)
        peer.shutdown(socket.SHUT_WR)
        return peer.makefile("rb").read()
