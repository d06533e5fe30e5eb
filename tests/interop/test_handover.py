"""Handovers under real clients, with TLS, other users and systemd's sockets."""

import contextlib
import itertools
import os
import pwd
import shutil
import socket
import ssl
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import django.conf
import pytest
from django.core.cache.backends.memcached import PyLibMCCache, PyMemcacheCache
from support import PROGRAMS, eventually, free_ports, talk

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


class Site:
    """Servers that take one another's place. Every user can reach its folder."""

    def __init__(self, folder):
        self.folder, self.port, self.started = folder, free_ports(), []
        folder.chmod(0o755)
        self.door = folder / "handover"

    def launch(self, *flags, before=(), program=PROGRAMS / "ebbcache", **settings):
        words = [*before, program, "-p", self.port, "--handover", self.door, *flags]
        log = self.folder / f"{len(self.started)}.log"
        with log.open("w") as stderr:
            server = subprocess.Popen(list(map(str, words)), stderr=stderr, **settings)
        self.started.append(server)
        server.log = log.read_text
        eventually(lambda: server.poll() is not None or "listening on" in server.log())
        return server

    def start(self, *flags, **settings):
        """Returns once the server before it, if there is one, has handed over and gone."""
        earlier = [server for server in self.started if server.poll() is None]
        server = self.launch(*flags, **settings)
        assert server.poll() is None, server.log()
        for old in earlier:
            assert old.wait(60) == 0, old.log()
        return server

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.port), timeout=20)


@pytest.fixture
def site():
    with tempfile.TemporaryDirectory() as folder:
        site = Site(Path(folder))
        yield site
        for server in site.started:
            server.kill()
            server.wait()


def ask(peer, request):
    peer.sendall(request + b"\r\n")
    return peer.recv(1000)


@contextlib.contextmanager
def meanwhile(*steps):
    """Repeats each step on a thread of its own, from before the block until after it."""
    is_over, have_begun = threading.Event(), threading.Barrier(len(steps) + 1, timeout=20)

    def repeat(step):
        try:
            step(0)
        finally:
            have_begun.wait()
        for number in itertools.count(1):
            is_last = is_over.is_set()
            step(number)
            if is_last:
                return

    with ThreadPoolExecutor(len(steps)) as pool:
        running = [pool.submit(repeat, step) for step in steps]
        try:
            have_begun.wait()
            yield
        finally:
            is_over.set()
        for each in running:
            each.result()


@pytest.mark.parametrize("backend", [PyMemcacheCache, PyLibMCCache])
def test_django_sees_no_error_and_no_miss(site, backend):
    if not django.conf.settings.configured:
        django.conf.settings.configure()
    site.start()
    pages = {f"page{n}": f"{n} " * 50 for n in range(20_000)}
    names = list(pages)
    reader, pooled, counter = (backend(f"127.0.0.1:{site.port}", {}) for _ in range(3))
    assert reader.set_many(pages) == []
    counter.set("visits", 0)

    def read(number):
        some = names[number % 1000 :: 1000]
        assert reader.get_many(some) == {name: pages[name] for name in some}
        # As at the end of each of Django's requests.
        reader.close()

    def write(number):
        assert pooled.add("session", number) and pooled.get("session") == number
        assert pooled.delete("session") and pooled.get("session") is None

    def count(number):
        assert counter.incr("visits") == number + 1

    with meanwhile(read, write, count):
        for megabytes in 128, 32, 64, 64:
            site.start("-m", megabytes)
    assert reader.get_many(names) == pages


def test_tls_connections_end_between_requests_and_new_ones_are_served(site, secrets, tls_flags):
    context = ssl.create_default_context(cafile=secrets / "ca.crt")
    # Debian's Python would take a bare FIN for TLS's own close.
    context.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF

    def connect():
        plain = site.connect()
        return context.wrap_socket(plain, server_hostname="localhost", suppress_ragged_eofs=False)

    site.start(*tls_flags)
    value, peers = os.urandom(300_000), [connect()]
    assert ask(peers[0], b"ms large %d\r\n%s" % (len(value), value)) == b"HD\r\n"
    assert ask(peers[0], b"ms count 1\r\n0") == b"HD\r\n"

    def reply_to(request):
        """A request that meets the close has not run, so it is sent again."""
        while True:
            with contextlib.suppress(ConnectionError, ssl.SSLEOFError):
                peers[-1].sendall(request + b"\r\n")
            replies = peers[-1].makefile("rb")
            if line := replies.readline():
                return replies.read(int(line.split()[1]) + 2)[:-2]
            peers.append(connect())

    def use(number):
        assert reply_to(b"ma count v") == b"%d" % (number + 1)
        assert reply_to(b"mg large v") == value

    with meanwhile(use):
        for _ in range(3):
            with connect() as idle:
                assert ask(idle, b"mn") == b"MN\r\n"
                site.start(*tls_flags)
                assert idle.recv(1) == b""
    assert len(peers) > 1


@needs_root
def test_it_works_as_another_user_and_under_the_filter(site):
    shutil.chown(site.folder, "nobody")
    pid_file, snapshot = site.folder / "pid", site.folder / "snapshot"
    flags = ["-u", "nobody", "-o", "drop_privileges", "-P", pid_file, "-e", snapshot]
    site.start(*flags)
    with site.connect() as peer:
        assert ask(peer, b"ms k 1\r\nv") == b"HD\r\n"
        for _ in range(2):
            server = site.start(*flags)
            assert ask(peer, b"mg k v") == b"VA 1\r\nv\r\n"
            assert int(pid_file.read_text()) == server.pid
    status = Path(f"/proc/{server.pid}/status").read_text()
    assert f"Uid:\t{pwd.getpwnam('nobody').pw_uid}\t" in status and "Seccomp:\t2" in status
    server.terminate()
    assert server.wait() == 0
    site.start(*flags)
    assert talk(site.port, b"mg k v\r\n") == b"VA 1\r\nv\r\n"


@needs_root
@pytest.mark.parametrize(("mode", "cause"), [(None, "Permission denied"), (0o666, "only root and")])
def test_another_user_is_refused(site, mode, cause):
    old = site.start()
    if mode:
        site.door.chmod(mode)
    with site.connect() as peer:
        assert ask(peer, b"ms k 1\r\nv") == b"HD\r\n"
        stranger = site.launch(
            program=shutil.copy(PROGRAMS / "ebbcache", site.folder), user="nobody"
        )
        assert stranger.poll() not in (None, 0) and cause in stranger.log()
        assert ask(peer, b"mg k v") == b"VA 1\r\nv\r\n" and old.poll() is None
        site.start()
        assert ask(peer, b"mg k v") == b"VA 1\r\nv\r\n"


def test_a_socket_from_systemd_goes_on_to_successors_that_were_passed_none(site):
    with socket.create_server(("127.0.0.1", 0)) as passed:
        address = passed.getsockname()
        script = 'LISTEN_FDS=1 LISTEN_PID=$$ exec "$@" 3<&0 </dev/null'
        site.start(before=["sh", "-c", script, "sh"], stdin=passed)
    with socket.create_connection(address, timeout=20) as peer:
        assert ask(peer, b"ms k 1\r\nv") == b"HD\r\n"
        for _ in range(2):
            site.start()
            assert ask(peer, b"mg k v") == talk(address[1], b"mg k v\r\n") == b"VA 1\r\nv\r\n"
            # The passed socket still takes the place of -p.
            with pytest.raises(ConnectionRefusedError):
                site.connect()
