"""Runs tests/external.rs with the servers that it needs, and the CLI against memcached."""

import glob
import os
import shutil
import socket
import tempfile

import pytest
from support import MEMCACHED, PROGRAMS, ROOT, cli, eventually, free_ports, run, talk


def rust_test(name, **settings):
    command = f"cargo test --all-features --test external -- --exact {name}".split()
    assert "1 passed" in run(*command, cwd=ROOT, env=os.environ | settings)


def test_the_suite_on_memcached_and_on_a_unix_socket(memcached, tmp_path):
    path, pid_file = tmp_path / "socket", tmp_path / "pid"
    run(PROGRAMS / "ebbcache", "-d", "-s", path, "-P", pid_file)
    try:
        rust_test("servers", SERVERS=f"127.0.0.1:{memcached} {path}")
    finally:
        os.kill(int(pid_file.read_text()), 15)
        eventually(lambda: not path.exists())


def test_the_suite_over_tls(ebbcache, secrets, tls_flags):
    port = ebbcache(*tls_flags, "-o", "ssl_verify_mode=2", "-Y", secrets / "users")
    name = "tls_with_a_client_certificate_and_a_login"
    rust_test(name, SERVERS=f"127.0.0.1:{port}", CERTIFICATES=str(secrets))


@pytest.fixture(scope="module")
def postgres():
    programs, port = glob.glob("/usr/lib/postgresql/*/bin")[-1], free_ports()
    folder = tempfile.mkdtemp()
    # Postgres refuses to run as root.
    as_owner = {"cwd": folder, "user": "postgres" if os.geteuid() == 0 else None}
    shutil.chown(folder, as_owner["user"] or os.geteuid())
    run(f"{programs}/initdb", "-D", "data", "-U", "test", "-A", "trust", "--no-sync", **as_owner)
    control = [f"{programs}/pg_ctl", "-D", "data", "-l", "log", "-w"]
    run(*control, "-o", f"-h 127.0.0.1 -p {port} -k {folder} -F", "start", **as_owner)
    yield f"host=127.0.0.1 port={port} user=test dbname=postgres"
    run(*control, "-m", "immediate", "stop", **as_owner)
    shutil.rmtree(folder)


@pytest.mark.parametrize(
    "name",
    [
        "the_suite",
        "a_released_table_and_lost_connections",
        "every_call_has_a_time_limit",
        "a_fork",
        "inside_a_tokio_runtime",
        "racing_writes_under_any_isolation",
        "connection_strings",
    ],
)
def test_postgres(postgres, name):
    rust_test(f"postgres::{name}", POSTGRES=postgres)


def test_a_killed_holder_of_a_lease_is_replaced(memcached, port):
    for server in [memcached, port]:
        rust_test("a_killed_holder_is_replaced", SERVERS=f"127.0.0.1:{server}")


@pytest.fixture
def twemproxy(spawn, tmp_path):
    def start(*backends):
        proxy, stats, settings = free_ports(), free_ports(), tmp_path / "proxy.yml"
        servers = "".join(f"   - 127.0.0.1:{backend}:1\n" for backend in backends)
        settings.write_text(f"pool:\n  listen: 127.0.0.1:{proxy}\n  servers:\n{servers}")
        spawn(proxy, "nutcracker", "-c", settings, "-a", "127.0.0.1", "-s", stats)
        return f"127.0.0.1:{proxy}"

    return start


def test_leases_through_twemproxy(twemproxy, port, memcached):
    rust_test("leases_through_twemproxy", SERVERS=twemproxy(port, memcached))


def test_twemproxy_with_a_dead_backend_fails_no_read(twemproxy, port):
    with socket.socket() as dead:
        dead.bind(("127.0.0.1", 0))
        rust_test("twemproxy_with_a_dead_backend", SERVERS=twemproxy(port, dead.getsockname()[1]))


def test_a_full_server_fails_no_read(spawn):
    for program in [[PROGRAMS / "ebbcache"], [MEMCACHED, "-u", "nobody", "-t", "1"]]:
        port = free_ports()
        spawn(port, *program, "-l", "127.0.0.1", "-p", port, "-c", "50")
        rust_test("a_server_at_its_connection_limit", SERVERS=f"127.0.0.1:{port}")


def test_placement():
    rust_test("placement_matches_libmemcached")


def test_the_cli_moves_a_memcached_over_and_back(memcached, port):
    def items(server):
        return sorted(cli(server, "dump").split("\n"))

    sets = (b"set k%d %d %d 3\r\n\0\r\xff\r\n" % (n, n, n % 2 * 2000000000) for n in range(3000))
    talk(memcached, b"".join(sets) + b"ms YSBi 1 b\r\nx\r\n")
    original = items(memcached)
    for source, target in [(memcached, port), (port, memcached)]:
        dump = cli(source, "dump").encode(errors="surrogateescape")
        cli(target, "delete-prefix", "k")
        cli(target, "restore", stdin=dump)
        assert items(target) == original
    assert "END 3001" in original
    assert sorted(cli(memcached, "keys", "k299").split()) == ["k299"] + [
        f"k299{n}" for n in range(10)
    ]
    assert cli(memcached, "delete-prefix", "k1") == "1111\n"
