import subprocess

import pytest
from support import MEMCACHED, PROGRAMS, eventually, free_ports, is_listening, run


@pytest.fixture
def spawn():
    """Starts a program that listens on `port`, and stops it after the test."""
    started = []

    def start(port, *words, **settings):
        started.append(subprocess.Popen(list(map(str, words)), **settings))
        eventually(lambda: is_listening(port))
        return started[-1]

    yield start
    for process in started:
        process.terminate()
        process.wait()


@pytest.fixture
def ebbcache(spawn):
    def start(*flags):
        port = free_ports()
        spawn(port, PROGRAMS / "ebbcache", "-p", port, *flags)
        return port

    return start


@pytest.fixture
def port(ebbcache):
    return ebbcache()


@pytest.fixture
def memcached(spawn):
    port = free_ports()
    spawn(port, MEMCACHED, "-u", "nobody", "-l", "127.0.0.1", "-p", port)
    return port


@pytest.fixture(scope="session")
def secrets(tmp_path_factory):
    """An auth file, an authority, and certificates that it has signed."""
    folder = tmp_path_factory.mktemp("secrets")
    (folder / "users").write_text("app:secret\n")
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2".split()
    signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE".split()
    signed += ["-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost"]
    for name in ["ca", "server", "renewed", "client"]:
        files = f"-subj /CN={name} -keyout {name}.key -out {name}.crt".split()
        run(*new, *files, *([] if name == "ca" else signed), cwd=folder)
    return folder


@pytest.fixture
def tls_flags(secrets):
    files = f"ssl_chain_cert={secrets}/server.crt,ssl_key={secrets}/server.key"
    return ["-Z", "-o", f"{files},ssl_ca_cert={secrets}/ca.crt"]
