"""Nobody gets in whom OpenSSL would refuse: as a client of the server, or as the CLI's server."""

import contextlib
import re
import signal
import socket
import ssl
import subprocess
import threading
import time
from types import SimpleNamespace

import pytest
from chains import PROPERTIES, STRICTER, TABLE, Case, authority, chain, peer
from pki import der, integer, oid, sequence
from support import PROGRAMS, eventually, free_ports, run, talk
from test_certificates import TLS12, TLS13, outcome, visit

NO_ISSUER_OF_A_LISTED_ONE = b"error 2 at "


@pytest.fixture
def lay_out(tmp_path):
    def lay_out(case):
        (tmp_path / "listed.crt").write_text("".join(each.pem for each in case.listed))
        (tmp_path / "shown.crt").write_text("".join(each.pem for each in case.shown))
        (tmp_path / "shown.key").write_text(case.shown[0].key_pem)

    return lay_out


@pytest.fixture
def server(spawn, tmp_path, lay_out):
    """It requires a certificate, and trusts listed.crt."""
    own, port = peer(None), free_ports(2)
    lay_out(Case("at first", [own], [own]))
    (tmp_path / "own.pem").write_text(own.pem + own.key_pem)
    options = "ssl_chain_cert=own.pem,ssl_ca_cert=listed.crt,ssl_verify_mode=2,ssl_session_cache"
    words = ["-Z", "-o", options, "-l", f"127.0.0.1:{port},notls:127.0.0.1:{port + 1}"]
    with (tmp_path / "log").open("w") as log:
        spawn(port + 1, PROGRAMS / "ebbcache", *words, cwd=tmp_path, stderr=log)

    def trust(case):
        lay_out(case)
        assert talk(port + 1, b"refresh_certs\r\n") == b"OK\r\n"

    return SimpleNamespace(port=port, trust=trust, log=tmp_path / "log")


def showing(folder, side, version):
    """It shows shown.crt, however weak that is, and checks nothing."""
    context = ssl.SSLContext(side)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.maximum_version = version
    context.set_ciphers("DEFAULT:@SECLEVEL=0")
    context.load_cert_chain(folder / "shown.crt", folder / "shown.key")
    return context


def openssl_admits(folder, case, role):
    """Its verdict, with what the manual adds: a chain may end at any listed certificate, and a
    listed server that names no hosts is good for any."""
    own = case.shown[0]
    (folder / "peer.crt").write_text(own.pem)
    words = "openssl verify -auth_level 2 -trusted listed.crt -untrusted shown.crt".split()
    words += ["-purpose", f"ssl{role}"]
    if role == "server" and not (own in case.listed and own.version == 1):
        words += ["-verify_ip", "127.0.0.1"]

    def verify(*more):
        return subprocess.run([*words, *more, "peer.crt"], cwd=folder, capture_output=True)

    is_partial = own in case.listed or all(listed.issuer for listed in case.listed)
    if is_partial or NO_ISSUER_OF_A_LISTED_ONE in (done := verify()).stderr:
        done = verify("-partial_chain")
    return done.returncode == 0


def complaint_of_cli(folder, version):
    """Empty if it talks to a server that shows shown.crt."""
    context = showing(folder, ssl.PROTOCOL_TLS_SERVER, version)

    def serve():
        with contextlib.suppress(OSError):
            while True:
                plain = listener.accept()[0]
                with contextlib.suppress(OSError), context.wrap_socket(plain, True) as client:
                    while client.recv(100):
                        client.sendall(b"END\r\n")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=serve)
        thread.start()
        words = ["-p", listener.getsockname()[1], "--tls-ca", "listed.crt", "ping"]
        try:
            code, message = outcome(folder, "ebbcache-cli", *words)
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            thread.join()
    assert (code == 0) == (message == ""), message
    return message


def meetings(server, spawn, folder):
    """How the chain is met: the version, whether the server admits it, and what the CLI says."""
    try:
        clients = [showing(folder, ssl.PROTOCOL_TLS_CLIENT, version) for version in [TLS12, TLS13]]
    except ssl.SSLError:
        # OpenSSL will not even show it, so our own programs do.
        port, files = free_ports(), "ssl_chain_cert=shown.crt,ssl_key=shown.key"
        spawn(port, PROGRAMS / "ebbcache", "-p", port, "-Z", "-o", files, cwd=folder)
        shows = "--tls-ca own.pem --tls-cert shown.crt --tls-key shown.key ping".split()
        code, message = outcome(folder, "ebbcache-cli", "-p", server.port, *shows)
        assert code == 0 or "refused the certificate" in message, message
        words = ["-p", port, "--tls-ca", "listed.crt", "ping"]
        yield TLS13, code == 0, outcome(folder, "ebbcache-cli", *words)[1]
        return
    for client in clients:
        version = client.maximum_version
        yield version, bool(visit(server.port, client)), complaint_of_cli(folder, version)


@pytest.mark.parametrize("row", TABLE)
def test_nobody_gets_in_whom_openssl_would_refuse(server, spawn, tmp_path, row):
    """And whom it admits gets in, but for the rows where we say that we are stricter."""
    wrong, was_stricter, cause = [], False, STRICTER.get(row)
    for case in TABLE[row]():
        server.trust(case)
        right = {role: openssl_admits(tmp_path, case, role) for role in ["client", "server"]}
        for version, is_admitted, complaint in meetings(server, spawn, tmp_path):
            assert re.search("^$|certificate|handshake failure", complaint), complaint
            found = {"client": is_admitted, "server": not complaint}
            for role in [role for role in found if found[role] != right[role]]:
                if not found[role] and cause and (role == "client" or re.search(cause, complaint)):
                    was_stricter = True
                    continue
                verdict = "admitted" if found[role] else f"refused ({complaint.strip()})"
                wrong.append(f"{case.name}: the {role} is {verdict} in {version.name}")
    assert not wrong, "\n".join(wrong)
    assert was_stricter == (row in STRICTER)


@pytest.mark.parametrize(
    ("place", "flaw", "words"),
    [
        ("root", "expired", 'the authority "root", which has expired'),
        ("root", "CA:FALSE", 'the authority "root", which may not sign certificates'),
        ("root", "pathlen 0", 'the authority "root", which has a pathlen'),
        (
            "intermediate",
            "only cRLSign",
            '"intermediate", which has a keyUsage without keyCertSign',
        ),
        ("intermediate", "serverAuth", "has an extendedKeyUsage that is not for a client"),
        ("peer", "CA:TRUE", "(CA:TRUE)"),
    ],
)
def test_the_log_names_the_certificate_and_its_flaw(server, tmp_path, place, flaw, words):
    root, middle, leaf = chain({place: PROPERTIES[flaw]})
    server.trust(Case(flaw, [root], [leaf, middle]))
    assert not visit(server.port, showing(tmp_path, ssl.PROTOCOL_TLS_CLIENT, TLS13))
    eventually(lambda: words in server.log.read_text())


def resuming(server, folder, way):
    """A function that visits with a session, which has been seen to resume."""
    client = showing(folder, ssl.PROTOCOL_TLS_CLIENT, TLS13 if way == "TLS 1.3" else TLS12)
    if way == "session id":
        client.options |= ssl.OP_NO_TICKET
    again = visit(server.port, client, session=visit(server.port, client).session)
    assert again.is_resumed
    return lambda: visit(server.port, client, session=again.session)


WAYS = ["TLS 1.3", "TLS 1.2 ticket", "session id"]


@pytest.mark.parametrize("way", WAYS)
def test_no_session_outlasts_a_change_of_the_trusted_file(server, tmp_path, way):
    root, middle, leaf = chain({})
    server.trust(Case("before", [root], [leaf, middle]))
    resume = resuming(server, tmp_path, way)
    server.trust(Case("after", [authority("another root")], [leaf, middle]))
    assert not resume()


@pytest.mark.parametrize("place", ["root", "intermediate", "peer"])
def test_no_session_outlasts_a_certificate_of_its_chain(server, tmp_path, place):
    root, middle, leaf = chain({place: {"until": 6}})
    server.trust(Case("short-lived", [root], [leaf, middle]))
    expired_at = time.time() + 7
    resumes = [resuming(server, tmp_path, way) for way in WAYS]
    time.sleep(max(expired_at - time.time(), 0))
    assert [resume() for resume in resumes] == [None] * len(WAYS)
    eventually(lambda: "has expired" in server.log.read_text())


def test_trust_settings_among_other_certificates_are_not_passed_over(tmp_path, lay_out):
    root, middle, leaf = chain({})
    (tmp_path / "barred.crt").write_text(middle.pem)
    barred = run(*"openssl x509 -in barred.crt -addreject serverAuth".split(), cwd=tmp_path)
    case = Case("barred", [root, SimpleNamespace(pem=barred)], [leaf, middle])
    lay_out(case)
    assert not openssl_admits(tmp_path, case, "server")
    assert "trust settings" in complaint_of_cli(tmp_path, TLS13)


def test_a_key_may_lack_its_public_half_as_keytool_writes_it(spawn, tmp_path):
    own, port = peer(None), free_ports()
    curve = sequence(oid("1.2.840.10045.2.1"), oid("1.2.840.10045.3.1.7"))
    secret = sequence(integer(1), der(4, own.key.private_numbers().private_value.to_bytes(32)))
    (tmp_path / "own.key").write_bytes(sequence(integer(0), curve, der(4, secret)))
    (tmp_path / "own.crt").write_text(own.pem)
    options = "ssl_chain_cert=own.crt,ssl_key=own.key"
    spawn(port, PROGRAMS / "ebbcache", "-p", port, "-Z", "-o", options, cwd=tmp_path)
    assert outcome(tmp_path, "ebbcache-cli", "-p", port, "--tls-ca", "own.crt", "ping") == (0, "")


def test_a_refresh_and_a_full_handshake_work_under_drop_privileges(spawn, tmp_path, lay_out):
    """With each kind of key, as the library may ask the system for more on first use."""
    port, options = free_ports(), "ssl_chain_cert=shown.crt,ssl_key=shown.key,drop_privileges"
    options += ",ssl_ca_cert=listed.crt,ssl_verify_mode=2"
    running = None
    for kind in ["P-256", "P-384", "P-521", "Ed25519", "RSA-2048"]:
        root, middle, leaf = chain(dict.fromkeys(["root", "intermediate", "peer"], {"kind": kind}))
        lay_out(Case(kind, [root], [leaf, middle]))
        if running is None:
            words = [PROGRAMS / "ebbcache", "-p", port, "-Z", "-o", options]
            running = spawn(port, *words, cwd=tmp_path)
        running.send_signal(signal.SIGHUP)
        eventually(lambda: visit(port, showing(tmp_path, ssl.PROTOCOL_TLS_CLIENT, TLS13)))
