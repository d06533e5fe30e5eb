"""The certificates and TLS options that people have, on ebbcache and on memcached."""

import contextlib
import os
import re
import socket
import ssl
import subprocess
import time
from types import SimpleNamespace

import pytest
from support import MEMCACHED, PROGRAMS, eventually, free_ports, run, talk

TLS12, TLS13 = ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3
CURVE = "ec -pkeyopt ec_paramgen_curve:"
DIGESTS = ["sha256", "sha384", "sha512"]
HOSTS = "subjectAltName=IP:127.0.0.1,DNS:localhost"
RUST_DEBUG_FORM = re.compile(r"[A-Z][a-z]+[A-Z][A-Za-z]*[({]|Other|\b[A-Z][a-z]+[A-Z][a-z]+\b")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """NAME.crt and NAME.key, made the way that guides say."""
    folder = tmp_path_factory.mktemp("certificates")

    def make(name, key=f"{CURVE}P-256", by=None, options="", extension=None):
        request = f"openssl req -newkey {key} -nodes -keyout {name}.key -subj /CN={name}"
        if by is None:
            return run("sh", "-c", f"{request} -x509 {options} -out {name}.crt", cwd=folder)
        signer = f"-signkey {name}.key" if by == name else f"-CA {by}.crt -CAkey {by}.key"
        if extension:
            (folder / "extension").write_text(extension)
            options += " -extfile extension"
        signing = f"openssl x509 -req {signer} {options} -out {name}.crt"
        return run("sh", "-c", f"{request} | {signing}", cwd=folder)

    make("ca")
    make("v3", by="ca", extension=HOSTS)
    make("rsa", "rsa:2048", by="ca", extension=HOSTS)
    make("ed25519", "ed25519", by="ca", extension=HOSTS)
    make("p521", f"{CURVE}P-521", by="ca", extension=HOSTS)
    make("self-p521", f"{CURVE}P-521")
    for digest in DIGESTS:
        make(digest, by="self-p521", options=f"-{digest}", extension=HOSTS)
    make("expired", by="ca", options="-days -1", extension=HOSTS)
    make("elsewhere", by="ca", extension="subjectAltName=DNS:elsewhere.test")
    make("self", "rsa:2048")
    make("self-named", options=f"-addext {HOSTS}")
    make("stranger", by="self", extension=HOSTS)
    make("secp256k1", f"{CURVE}secp256k1")
    make("rsa1024", "rsa:1024")
    # From 3.2 on, `openssl x509 -req` makes version 3, and `req` has a flag for version 1.
    has_flag = "-x509v1" in run("sh", "-c", "openssl req -help 2>&1")
    for name, by in [("v1", "ca"), ("self-v1", "self-v1")]:
        if has_flag:
            signer = "-CA ca.crt -CAkey ca.key" * (by == "ca")
            make(name, options=f"-x509v1 -config /dev/null {signer}")
        else:
            make(name, by=by)
        assert "Version: 1" in run("openssl", "x509", "-text", "-in", folder / f"{name}.crt")
    return folder


def flags(name, *options):
    return ["-Z", "-o", ",".join([f"ssl_chain_cert={name}.crt,ssl_key={name}.key", *options])]


@pytest.fixture
def start(spawn, files, tmp_path):
    """Starts a server among the files. Each prefix adds a listener after the usual one."""

    def start(program, *flags, prefixes=()):
        port = free_ports(2 + len(prefixes))
        places = [f"{prefix}127.0.0.1:{port + n}" for n, prefix in enumerate(["", *prefixes])]
        plain = port + len(places)
        places.append(f"notls:127.0.0.1:{plain}")
        words = [PROGRAMS / "ebbcache"] if program == "ebbcache" else [MEMCACHED, "-u", "root"]
        log = tmp_path / f"{port}.log"
        with log.open("w") as stderr:
            spawn(plain, *words, "-l", ",".join(places), *flags, cwd=files, stderr=stderr)
        return SimpleNamespace(port=port, plain=plain, log=log)

    return start


both = pytest.mark.parametrize("program", ["ebbcache", "memcached"])
# Debian's memcached lacks the prefixes btls: and mtls:, and some of the counts.
is_old = tuple(map(int, run(MEMCACHED, "-V").split()[1].split(".")[:3])) < (1, 6, 45)
recent = pytest.param("memcached", marks=pytest.mark.skipif(is_old, reason="needs 1.6.45"))
both_if_recent = pytest.mark.parametrize("program", ["ebbcache", recent])
versions = pytest.mark.parametrize("version", [TLS12, TLS13])


def client(files, version=TLS13, trusts="ca", shows=None):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.maximum_version = False, version
    context.load_verify_locations(files / f"{trusts}.crt")
    if shows:
        context.load_cert_chain(files / f"{shows}.crt", files / f"{shows}.key")
    return context


def visit(port, context, **settings):
    """What was agreed on, or None if the server did not answer."""
    try:
        plain = socket.create_connection(("127.0.0.1", port), timeout=20)
        with context.wrap_socket(plain, **settings) as peer:
            peer.sendall(b"mn\r\n")
            if peer.recv(10) != b"MN\r\n":
                return None
            agreed = {"session": peer.session, "is_resumed": peer.session_reused}
            agreed["cipher"] = peer.cipher()[0]
            peer.unwrap()
            return SimpleNamespace(**agreed)
    except (ssl.SSLError, ConnectionError):
        return None


def outcome(files, program, *words):
    """The exit code and the error output of one of our programs."""
    words = [PROGRAMS / program, *map(str, words)]
    done = subprocess.run(words, cwd=files, capture_output=True, text=True, timeout=60)
    assert not RUST_DEBUG_FORM.search(done.stderr), done.stderr
    return done.returncode, done.stderr


def ping(files, port, trusts, *more):
    return outcome(files, "ebbcache-cli", "-p", port, "--tls-ca", f"{trusts}.crt", *more, "ping")


def follow_advice(files, message):
    """Runs the command that ends a message."""
    command = message[message.rindex("openssl ") :]
    # Without a terminal, openssl reads a passphrase from its input.
    run("sh", "-c", command, cwd=files, stdin=b"secret\n", start_new_session=True)


def stats(server, group=b""):
    lines = talk(server.plain, b"stats " + group + b"\r\nquit\r\n").decode().splitlines()
    return dict(line.split(" ", 2)[1:] for line in lines[:-1])


@both
@versions
@pytest.mark.parametrize("name", ["v1", "v3", "rsa", "ed25519", "p521", "self", "self-v1"])
def test_a_server_certificate_is_served(start, files, program, version, name):
    server = start(program, *flags(name))
    assert visit(server.port, client(files, version, name if "self" in name else "ca"))


@both
@pytest.mark.parametrize("name", ["self", "self-named", "self-v1", "self-p521", "v1"])
def test_the_cli_trusts_the_servers_own_certificate(start, files, program, name):
    port = start(program, *flags(name)).port
    assert ping(files, port, name) == (0, "")
    code, message = ping(files, port, name, "--tls-name", "other.test")
    assert code == 2 and "is not for other.test" in message


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("v1", 'version 1, which counts only if it is itself in "ca.crt"'),
        ("self", "is self-signed"),
        ("stranger", 'is neither in "ca.crt" nor signed'),
        ("expired", "has expired"),
        ("elsewhere", "is not for 127.0.0.1, but for elsewhere.test"),
    ],
)
def test_the_cli_says_why_it_refuses_a_server(start, files, name, cause):
    code, message = ping(files, start("ebbcache", *flags(name)).port, "ca")
    assert code == 2 and cause in message and "openssl " in message


@both
@versions
@pytest.mark.parametrize("name", ["self", "self-v1", "self-p521"])
def test_a_self_signed_client_certificate_can_be_trusted(start, files, program, version, name):
    port = start(program, *flags("v3", f"ssl_ca_cert={name}.crt,ssl_verify_mode=2")).port
    assert visit(port, client(files, version, shows=name))
    assert not visit(port, client(files, version, shows="self-named"))
    assert not visit(port, client(files, version))
    assert ping(files, port, "ca", "--tls-cert", f"{name}.crt", "--tls-key", f"{name}.key")[0] == 0


@pytest.mark.parametrize("digest", DIGESTS)
def test_an_authority_may_have_a_p521_key(start, files, digest):
    port = start("ebbcache", *flags(digest)).port
    assert ping(files, port, "self-p521") == (0, "")
    forge = f"-key p521.key -subj /CN=self-p521 -out namesake-{digest}.crt"
    forge += " -addext subjectKeyIdentifier=none -addext authorityKeyIdentifier=none"
    run("openssl", "req", "-x509", *forge.split(), cwd=files)
    code, message = ping(files, port, f"namesake-{digest}")
    assert code == 2 and "signature that does not hold" in message


def test_a_p521_key_may_be_in_openssls_older_format(start, files):
    run(*"openssl ec -in p521.key -out sec1.key".split(), cwd=files)
    assert visit(start("ebbcache", *flags("p521", "ssl_key=sec1.key")).port, client(files))


def test_a_v1_client_certificate_is_refused_with_a_command_that_mends_it(start, files):
    def ping_as(server, name):
        return ping(files, server.port, "ca", "--tls-cert", f"{name}.crt", "--tls-key", "v1.key")

    demands = flags("v3", "ssl_ca_cert=ca.crt,ssl_verify_mode=2")
    assert ping_as(start("memcached", *demands), "v1") == (0, "")
    server = start("ebbcache", *demands)
    code, message = ping_as(server, "v1")
    assert code == 2 and '"v1.crt"' in message and "version 1" in message
    follow_advice(files, message)
    assert ping_as(server, "new") == (0, "")
    eventually(lambda: 'only if it is itself in "ca.crt"' in server.log.read_text())


def test_a_server_name_with_a_port_is_refused_and_logged(start, files):
    name = {"server_hostname": "localhost:11211"}
    assert visit(start("memcached", *flags("v3")).port, client(files), **name)
    server = start("ebbcache", *flags("v3"))
    assert not visit(server.port, client(files), **name)
    eventually(lambda: "(SNI) that is no host name" in server.log.read_text())


@both_if_recent
@versions
@pytest.mark.parametrize("mode", [0, 1, 2, 3])
def test_each_listener_has_its_demand(start, files, program, version, mode):
    options = flags("v3", f"ssl_ca_cert=ca.crt,ssl_verify_mode={mode}")
    port = start(program, *options, prefixes=["btls:", "mtls:"]).port
    for shows, expected in [
        (None, [mode < 2, True, False]),
        ("stranger", [mode == 0, True, False]),
        ("expired", [mode == 0, True, False]),
        ("rsa", [True, True, True]),
    ]:
        context = client(files, version, shows=shows)
        assert [bool(visit(port + n, context)) for n in range(3)] == expected, shows


@versions
@pytest.mark.parametrize("cache", [[], ["ssl_session_cache"]])
def test_a_session_is_resumed_only_under_the_demand_it_met(start, files, version, cache):
    options = flags("v3", "ssl_ca_cert=ca.crt", *cache)
    port, context = start("ebbcache", *options, prefixes=["mtls:"]).port, client(files, version)
    session = visit(port, context).session
    assert not visit(port + 1, context, session=session)
    assert visit(port, context, session=visit(port, context).session).is_resumed


@both
@pytest.mark.parametrize("cache", [[], ["ssl_session_cache"]])
def test_the_session_cache_resumes_clients_that_take_no_ticket(start, files, program, cache):
    port, context = start(program, *flags("v3", *cache)).port, client(files, TLS12)
    context.options |= ssl.OP_NO_TICKET
    assert visit(port, context, session=visit(port, context).session).is_resumed == bool(cache)


@both
def test_the_least_version_holds(start, files, program):
    port = start(program, *flags("v3", "ssl_min_version=3")).port
    assert visit(port, client(files, TLS13)) and not visit(port, client(files, TLS12))


@pytest.mark.parametrize(
    "ciphers",
    [
        "ECDHE-RSA-AES256-GCM-SHA384:ECDHE-ECDSA-AES128-GCM-SHA256",
        "HIGH:!aNULL:!MD5:!SHA256:!RSA@STRENGTH",
        "EECDH+AESGCM:EDH+AESGCM",
        "DEFAULT:!AES128:-CHACHA20",
        "kECDHE+CHACHA20:FIPS+aECDSA:+AES",
    ],
)
@pytest.mark.parametrize("name", ["v3", "rsa"])
def test_a_cipher_list_allows_what_it_does_in_memcached(start, files, name, ciphers):
    def allowed(program):
        port = start(program, *flags(name, f"ssl_ciphers={ciphers}")).port
        context, found = client(files, TLS12), []
        for suite in ["AES128+AESGCM", "AES256+AESGCM", "CHACHA20"]:
            context.set_ciphers(f"ECDHE+{suite}")
            found.append(bool(visit(port, context)))
        return [*found, bool(visit(port, client(files, TLS13)))]

    assert allowed("ebbcache") == allowed("memcached")


@both
def test_a_key_may_be_der(start, files, program):
    run(*"openssl pkey -in rsa.key -outform DER -out rsa.der".split(), cwd=files)
    options = "ssl_chain_cert=rsa.crt,ssl_key=rsa.der,ssl_keyformat=2"
    assert visit(start(program, "-Z", "-o", options).port, client(files))


@pytest.mark.parametrize(
    ("spoil", "option"),
    [
        ("openssl pkey -in v3.key -aes128 -passout pass:secret", "ssl_key"),
        ("openssl ec -in v3.key -aes128 -passout pass:secret", "ssl_key"),
        ("openssl x509 -in v3.crt -outform DER", "ssl_chain_cert"),
        ("openssl x509 -in ca.crt -addtrust clientAuth", "ssl_ca_cert"),
        ("cat rsa.key", "ssl_key"),
        ("cat rsa1024.key", "ssl_key"),
        ("cat secp256k1.key", "ssl_key"),
    ],
)
def test_a_file_that_cannot_be_used_is_named_with_a_command(files, spoil, option):
    run("sh", "-c", f"{spoil} > spoilt", cwd=files)
    code, message = outcome(files, "ebbcache", "-p", 0, *flags("v3", f"{option}=spoilt"))
    assert code != 0 and message.count("\n") == 1
    assert '"spoilt"' in message
    follow_advice(files, message)


@both_if_recent
def test_the_settings_and_counts_are_shown(start, files, program):
    options = "ssl_ca_cert=ca.crt,ssl_verify_mode=2,ssl_ciphers=HIGH,ssl_min_version=3"
    server = start(program, *flags("v3", options, "ssl_session_cache"))
    shown = {name: value for name, value in stats(server, b"settings").items() if "ssl" in name}
    assert shown == {
        "ssl_enabled": "yes",
        "ssl_chain_cert": "v3.crt",
        "ssl_key": "v3.key",
        "ssl_verify_mode": "3",
        "ssl_keyformat": "1",
        "ssl_ciphers": "HIGH",
        "ssl_ca_cert": "ca.crt",
        "ssl_wbuf_size": "16384",
        "ssl_session_cache": "yes",
        "ssl_kernel_tls": "no",
        "ssl_min_version": "tlsv1.3",
    }

    def errors():
        return sum(int(stats(server)[f"ssl_{kind}_errors"]) for kind in ["handshake", "proto"])

    def age():
        return int(stats(server)["time_since_server_cert_refresh"])

    assert visit(server.port, client(files, shows="rsa")) and errors() == 0
    assert not visit(server.port, client(files))
    eventually(lambda: errors() == 1 and age() >= 2)
    before = age()
    assert talk(server.plain, b"refresh_certs\r\nquit\r\n") == b"OK\r\n"
    assert age() < before


def test_failed_handshakes_are_counted_and_logged_at_a_limited_rate(start):
    server, began = start("ebbcache", *flags("v3")), time.monotonic()
    for _ in range(50):
        assert b"MN" not in talk(server.port, b"mn\r\n\r\n")
    eventually(lambda: stats(server)["ssl_handshake_errors"] == "50")
    lines = server.log.read_text().count("the client sent something that is not TLS")
    assert 1 <= lines <= 1 + (time.monotonic() - began) // 10


def test_a_record_that_is_tampered_with_counts_as_a_protocol_error(start, files):
    server = start("ebbcache", *flags("v3"))
    with client(files).wrap_socket(socket.create_connection(("127.0.0.1", server.port))) as peer:
        os.write(peer.fileno(), b"\x17\x03\x03\x00\x20" + bytes(32))
        eventually(lambda: stats(server)["ssl_proto_errors"] == "1")
    assert stats(server)["ssl_handshake_errors"] == "0"


def test_a_handshake_that_trickles_is_cut_off(start):
    server = start("ebbcache", *flags("v3"))
    with socket.create_connection(("127.0.0.1", server.port)) as peer:
        peer.sendall(b"\x16\x03\x01\x20\x00")

        def is_cut_off():
            with contextlib.suppress(ConnectionError):
                peer.send(b"\x01")
            return "timed out" in server.log.read_text()

        eventually(is_cut_off, seconds=60)
