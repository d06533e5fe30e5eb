"""Logins and TLS, with real clients and with our own."""

import json
import shutil
import socket
import ssl

import pytest
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError
from support import PROGRAMS, cli, eventually, free_ports, run, talk


def trusting(secrets):
    return ssl.create_default_context(cafile=secrets / "ca.crt")


def connect(port, context):
    peer = socket.create_connection(("127.0.0.1", port), timeout=20)
    return context.wrap_socket(peer, server_hostname="localhost")


def test_pymemcache_logs_in_over_tls(ebbcache, secrets, tls_flags):
    port = ebbcache(*tls_flags, "-Y", secrets / "users")
    client = Client(("127.0.0.1", port), tls_context=trusting(secrets), default_noreply=False)
    with pytest.raises(MemcacheClientError, match="unauthenticated"):
        client.get("k")
    assert client.set("login", "app secret")
    values = {f"k{n}": bytes([n]) * 900_000 for n in range(20)}
    assert (client.set_many(values), client.get_many(values) == values) == ([], True)


def test_no_command_is_lost_when_the_client_closes_without_reading(ebbcache, secrets, tls_flags):
    """With a session ticket unread, the close is a reset."""
    port, context, keys = ebbcache(*tls_flags), trusting(secrets), [f"k{n}" for n in range(200)]
    reader = Client(("127.0.0.1", port), tls_context=context, default_noreply=False)
    assert reader.set_many(dict.fromkeys(keys, b"v")) == []
    for key in keys:
        client = Client(("127.0.0.1", port), tls_context=context)
        client.delete(key)
        client.close()
    eventually(lambda: reader.get_many(keys) == {})


def test_dalli_logs_in_over_tls(ebbcache, secrets, tls_flags):
    port = ebbcache(*tls_flags, "-Y", secrets / "users")
    script = f"""require "dalli"; require "openssl"
        tls = OpenSSL::SSL::SSLContext.new; tls.set_params(ca_file: "{secrets}/ca.crt")
        cache = Dalli::Client.new("127.0.0.1:{port}",
                                  ssl_context: tls, username: "app", password: "secret")
        cache.set("k", [1]); p cache.get("k")"""
    assert run("ruby", "-e", script).endswith("[1]\n")


def test_a_client_certificate_can_be_required(ebbcache, secrets, tls_flags):
    port, context = ebbcache(*tls_flags, "-o", "ssl_verify_mode=2"), trusting(secrets)
    with pytest.raises(OSError), connect(port, context) as peer:
        peer.sendall(b"mn\r\n")
        peer.recv(10)
    context.load_cert_chain(secrets / "client.crt", secrets / "client.key")
    with connect(port, context) as peer:
        peer.sendall(b"mn\r\nquit\r\n")
        assert peer.makefile("rb").read() == b"MN\r\n"


def test_an_idle_connection_holds_nothing_however_long_its_handshake(ebbcache, secrets, tls_flags):
    """Otherwise it counts as stalled. A client's chain can be as long as this hello."""
    port, wordy = ebbcache(*tls_flags), trusting(secrets)
    wordy.set_alpn_protocols([f"{n:0200}" for n in range(25)])
    with connect(port, wordy), connect(port, trusting(secrets)) as asking:

        def holds_nothing():
            asking.sendall(b"stats\r\n")
            rows = list(iter(asking.makefile("rb").readline, b"END\r\n"))
            return b"STAT buffer_bytes 0\r\n" in rows

        eventually(holds_nothing)


def test_notls_and_refresh_certs(ebbcache, secrets, tmp_path):
    def install(name):
        for kind in ["crt", "key"]:
            shutil.copy(secrets / f"{name}.{kind}", tmp_path / kind)

    def served_name():
        with connect(port, trusting(secrets)) as peer:
            return peer.getpeercert()["subject"][0][0][1]

    install("server")
    plain, files = free_ports(), f"ssl_chain_cert={tmp_path}/crt,ssl_key={tmp_path}/key"
    port = ebbcache("-Z", "-o", files, "-l", f"notls:127.0.0.1:{plain},127.0.0.1")
    assert b"MN" not in talk(port, b"mn\r\n\r\n")
    (tmp_path / "key").write_text("broken")
    assert talk(plain, b"refresh_certs\r\n").startswith(b"SERVER_ERROR cannot read a private key")
    assert served_name() == "server"
    install("renewed")
    assert (talk(plain, b"refresh_certs\r\n"), served_name()) == (b"OK\r\n", "renewed")


@pytest.mark.parametrize("load", ["-d 300", "--protocol binary -v 1-900000 -d 8"])
def test_our_tools_log_in_over_tls(ebbcache, secrets, tls_flags, load):
    port = ebbcache(*tls_flags, "-Y", secrets / "users", "-m", "256")
    access = ["--tls-ca", secrets / "ca.crt", "--user", "app", "--password", "secret"]
    flags = f"-p {port} -c 4 -k 50 -n 2000 -g 100 --json {load}".split()
    assert json.loads(run(PROGRAMS / "ebbcache-bench", *access, *flags))["hits"] == 2000
    assert len(cli(port, *access, "keys").split()) == 50
    cli(port, *access[:2], "ping", code=2)
