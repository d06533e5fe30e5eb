"""A socket that systemd passes never gets less protection than the flags ask for."""

import contextlib
import os
import re
import shlex
import socket
import ssl
import subprocess
from types import SimpleNamespace

import pytest
from support import PROGRAMS, eventually, free_ports, talk

SO_RCVBUFFORCE = 33
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


def bound(host, kind=socket.SOCK_STREAM):
    try:
        passed = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, kind)
        if ":" in host:
            passed.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        passed.bind((host, 0))
    except OSError:
        pytest.skip(f"this machine has no {host}")
    if kind == socket.SOCK_STREAM:
        passed.listen()
    return passed


def unix(path, mode=None):
    passed = socket.socket(socket.AF_UNIX)
    passed.bind(str(path))
    passed.listen()
    if mode is not None:
        os.chmod(path, mode)
    return passed


def port_of(passed):
    return passed.getsockname()[1]


@pytest.fixture
def activate(tmp_path, tls_flags):
    """Passes one socket, and waits until the server serves or has ended. TLS in the flags stands
    for -Z with its files."""
    stack = contextlib.ExitStack()

    def activate(passed, flags, name="cache"):
        stack.enter_context(passed)
        flags = shlex.split(flags.replace("TLS", shlex.join(tls_flags)))
        script = f'LISTEN_FDS=1 LISTEN_FDNAMES={name} LISTEN_PID=$$ exec "$@" 3<&0 </dev/null'
        words, log = ["sh", "-c", script, "sh", PROGRAMS / "ebbcache", *flags], tmp_path / "log"
        with log.open("w") as stderr:
            server = subprocess.Popen(words, stdin=passed, stderr=stderr, cwd=tmp_path)
        stack.callback(server.wait)
        stack.callback(server.terminate)
        eventually(lambda: server.poll() is not None or "listening on" in log.read_text())

        def whole_log():
            server.terminate()
            server.wait()
            return log.read_text()

        return SimpleNamespace(code=server.poll(), log=whole_log)

    with stack:
        yield activate


def protection(port):
    """What a client without a certificate meets."""
    with contextlib.suppress(ConnectionError):
        if talk(port, b"mn\r\nmn\r\n").startswith(b"MN"):
            return "plain"
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    plain = socket.create_connection(("127.0.0.1", port), timeout=20)
    with contextlib.suppress(ssl.SSLError, ConnectionError), context.wrap_socket(plain) as peer:
        peer.sendall(b"mn\r\n")
        if peer.recv(10) == b"MN\r\n":
            return "TLS"
    return "certificate"


@pytest.mark.parametrize(
    ("host", "mode", "addresses", "right"),
    [
        ("127.0.0.1", 2, "", "certificate"),
        ("127.0.0.1", 2, "127.0.0.1:1,notls:127.0.0.2:P", None),
        ("127.0.0.1", 2, "notls:127.0.0.2:P", None),
        ("127.0.0.1", 2, "btls:127.0.0.2:P", None),
        ("127.0.0.1", 2, "notls:127.0.0.1:1", None),
        ("127.0.0.1", 2, "notls:[::]:P", None),
        ("127.0.0.1", 0, "mtls:127.0.0.1:1,127.0.0.2:P", None),
        ("127.0.0.1", 0, "mtls:127.0.0.1:1", None),
        ("127.0.0.1", 0, "mtls:127.0.0.2:P", "certificate"),
        ("127.0.0.1", 2, "notls:127.0.0.1:P,127.0.0.2:P", "plain"),
        ("127.0.0.1", 2, "notls:localhost:P", "plain"),
        ("127.0.0.1", 2, "btls:*:P", "TLS"),
        ("127.0.0.1", 2, "notls:*:P,127.0.0.1:P", "certificate"),
        ("127.0.0.1", 2, "notls:*:P,localhost:P", "certificate"),
        ("127.0.0.1", 2, "notls:127.0.0.1:P,localhost:P", None),
        ("127.0.0.1", 2, "notls:*:P,no..host:P", None),
        ("::ffff:127.0.0.1", 2, "notls:[::]:P,127.0.0.1:P", "certificate"),
        ("0.0.0.0", 2, "127.0.0.1:P,notls:127.0.0.1:1", "certificate"),
        ("0.0.0.0", 2, "notls:127.0.0.1:P", None),
        ("0.0.0.0", 2, "notls:0.0.0.0:P,127.0.0.1:P", None),
        ("::", 2, "notls:[::]:P", None),
        ("::", 2, "notls:[::]:P,0.0.0.0:P", None),
        ("::", 2, "notls:0.0.0.0:P", None),
        ("::", 2, "btls:*:P", "TLS"),
    ],
)
def test_a_tcp_socket_is_served_as_its_address_is_named(activate, host, mode, addresses, right):
    passed = bound(host)
    addresses = addresses.replace("P", str(port_of(passed)))
    server = activate(passed, f"TLS -o ssl_verify_mode={mode} -l '{addresses}'")
    if right:
        assert server.code is None and protection(port_of(passed)) == right
    else:
        assert server.code == 1 and "name that address in -l" in server.log()


@pytest.mark.parametrize(
    ("mode", "flags", "advice"),
    [
        (0o600, "TLS -o ssl_verify_mode=2", "drop -Z"),
        (0o600, "TLS", "drop -Z"),
        (0o666, "-a 700", "SocketMode=0700"),
        (0o660, "-a 700", "SocketMode=0700"),
        (0o606, "-a 770", "SocketMode=0770"),
        (0o666, "-s socket", "SocketMode=0700"),
        (0o666, "", None),
        (0o666, "-a 666", None),
        (0o660, "-a 770", None),
        (0o755, "-a 700", None),
        (0o600, "-s socket -a 777", None),
    ],
)
def test_a_unix_socket_lets_in_no_more_than_the_flags(activate, tmp_path, mode, flags, advice):
    server = activate(unix(tmp_path / "socket", mode), flags)
    assert server.code == (advice and 1)
    assert advice in server.log() if advice else "warning" not in server.log()


def test_a_unix_socket_whose_mode_is_unknown_is_refused(activate, tmp_path):
    assert activate(unix(f"\0{tmp_path}/a"), "").code is None
    assert "give it a path" in activate(unix(f"\0{tmp_path}/b"), "-a 700").log()
    hidden = unix(tmp_path / "socket", 0o600)
    (tmp_path / "socket").rename(tmp_path / "moved")
    assert "cannot be seen" in activate(hidden, "-a 700").log()


@pytest.mark.parametrize(
    ("flags", "code"), [("TLS", 1), ("TLS -l 127.0.0.2 -U P", 1), ("TLS -U P", None)]
)
def test_udp_is_served_beside_tls_only_where_the_flags_ask_for_it(activate, flags, code):
    passed = bound("127.0.0.1", socket.SOCK_DGRAM)
    server = activate(passed, flags.replace("P", str(port_of(passed))))
    assert server.code == code and ("UDP has no TLS" in server.log()) == bool(code)


def test_with_only_a_metrics_socket_the_cache_listens_as_the_flags_say(activate):
    passed, port = bound("127.0.0.1"), free_ports()
    server = activate(passed, f"-p {port}", name="metrics")
    assert talk(port, b"mn\r\n") == b"MN\r\n"
    assert b" 200 " in talk(port_of(passed), b"GET /health HTTP/1.0\r\n\r\n")
    assert "warning" not in server.log()


@needs_root
@pytest.mark.parametrize("size", [4096, 1 << 20, 64 << 20])
def test_a_udp_buffer_may_grow_and_never_shrinks(activate, size):
    passed = bound("127.0.0.1", socket.SOCK_DGRAM)
    passed.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, size)
    before = passed.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
    assert activate(passed, "").code is None
    assert passed.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) >= max(before, 65536)


@needs_root
def test_a_passed_socket_gets_the_firewalls_mark(activate):
    passed = bound("127.0.0.1")
    assert activate(passed, "-o sock_cookie_id=7").code is None
    assert passed.getsockopt(socket.SOL_SOCKET, socket.SO_MARK) == 7


@pytest.mark.parametrize(
    ("host", "flags", "left_out"),
    [
        ("127.0.0.1", "", []),
        ("127.0.0.2", "-p P", []),
        ("127.0.0.1", "-p 11211", ["127.0.0.1:11211"]),
        ("127.0.0.1", "-p P -l 127.0.0.1,127.0.0.2,127.0.0.1:1", ["127.0.0.2:P", "127.0.0.1:1"]),
        ("127.0.0.1", "-p P -l 0.0.0.0", ["0.0.0.0:P"]),
        ("127.0.0.1", "-p P -l no..host", ["no..host:P"]),
        ("127.0.0.1", "-U P", ["127.0.0.1:P (UDP)"]),
        ("127.0.0.1", "-s socket", ['"socket"']),
        ("0.0.0.0", "-p P -l 127.0.0.1,::1", ["[::1]:P"]),
        ("::", "-p P -l 127.0.0.1,::1", []),
    ],
)
def test_each_address_that_is_not_served_gets_a_warning(activate, host, flags, left_out):
    passed = bound(host)
    port = str(port_of(passed))
    server = activate(passed, flags.replace("P", port))
    assert server.code is None
    found = re.findall("warning: (.*) is not served", server.log())
    assert found == [place.replace(":P", f":{port}") for place in left_out]
