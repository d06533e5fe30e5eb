"""Start-up lines of the kinds that charts, packages and compose files have, beside memcached."""

import os
import pwd
import shlex
import shutil
import socket
import ssl
import subprocess
import tempfile
from pathlib import Path

import pylibmc
import pytest
from support import MEMCACHED, PROGRAMS, eventually, free_ports, is_listening, run, talk

IS_ROOT = os.geteuid() == 0
AS_ROOT = [] if IS_ROOT else ["sudo"]
AS_NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"] if IS_ROOT else []
# What Debian's unit leaves to root.
AS_DEBIANS_ROOT = [*AS_ROOT, "setpriv", "--bounding-set=-all,+setgid,+setuid,+sys_resource"]

# Each is run by a user other than root, in a folder of its own, after `-p PORT`.
LINES = {
    "nothing": "",
    "a chart's words with spaces": "'-m 8192' --extended=modern,track_sizes '-I 5m' '-c 16384' -v "
    "'-u 11211'",
    "a chart's large cache": "-m 89088 -I 1m -c 4096 -v",
    "a chart that computes -m": "-m 1638.4 -o modern -v",
    "a chart with a volume": "-u memcached -e memory_state -m 64",
    "a cloud's private cache": "-v -U 0 -X -c 8192 -m 1024",
    "long names": "--memory-limit=128 --max-item-size=2097152 --conn-limit=300 --threads=4",
    "long names, cut short": "--memory-l=96 --conn 200 --verbose=2",
    "locked memory and a file": "--memory-file=state --extended=modern --lock-memory",
    "a unit on -m": "-m 2048m",
    "a unit in capitals": "-m 512M -I 10M",
    "values joined to their flags": "-m256 -c512 -I4m -t2 -vv",
    "a user that does not exist": "-u nosuchuser",
    "a uid": "-u 1001 -m 128",
    "a sysconfig file with no options": "-u memcached -m 64 -c 1024 ''",
    "a hardened unit": "-m 64 -c 1024 -l 127.0.0.1 -o modern,drop_privileges",
    "a flag of Apache's": "-DFOREGROUND",
    "no backlog": "-b 0",
    "a long backlog": "-m 256 -b 4096",
    "UDP on the same port": "-m 64 -c 1024 -I 1m -U {port} -l 0.0.0.0 -v",
    "every interface": "-l '*'",
    "two addresses": "-l 127.0.0.1 -l 127.0.0.2",
    "addresses with ports": "-l '127.0.0.1:{port};127.0.0.2:{port}'",
    "a tag": "-l tag[web]:127.0.0.1:{port}",
    "a listener's protocol": "-l proto[negotiating]:127.0.0.1:{port}",
    "a pid file with no folder": "-P /no/such/folder/memcached.pid",
    "old tuning": "-m 2048 -c 10240 -f 1.33 -n 48 -t 4",
    "newer tuning": "-o slab_reassign,slab_automove,lru_crawler,lru_maintainer,maxconns_fast,"
    "hash_algorithm=murmur3",
    "many requests a turn": "-m 131072 --extended=modern,hash_algorithm=jenkins -R 2000",
    "a store that never evicts": "-M -C -F -A -m 32",
    "large pages and cores": "-L -m 64 -r",
    "a timeout": "-o idle_timeout=600,no_lru_maintainer",
    "TLS files, with TLS off": "-o ssl_chain_cert=tls.crt,ssl_key=tls.key",
    "extstore's tuning, with extstore off": "-o ext_item_size=512",
    "keys counted by prefix": "-D : -W -B ascii",
}
SETTINGS = """maxbytes maxconns tcpport udpport verbosity evictions shutdown_command tcp_backlog
    stat_key_prefix detail_enabled cas_enabled item_size_max flush_enabled dump_enabled
    idle_timeout binding_protocol ssl_enabled""".split()


@pytest.fixture(scope="module")
def program():
    """A copy that any user can run."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        yield shutil.copy(PROGRAMS / "ebbcache", folder)


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o777)
        yield Path(name)
        run(*AS_ROOT, "find", name, "-mindepth", "1", "-delete")


@pytest.fixture
def start(folder):
    """Like `spawn`, for servers that another user may own. Their log is `folder / "log"`."""
    started = []

    def start(port, *words, **settings):
        with open(folder / "log", "w") as log:
            server = subprocess.Popen(list(map(str, words)), cwd=folder, stderr=log, **settings)
        started.append(server)
        eventually(lambda: server.poll() is not None or is_listening(port))
        assert server.poll() is None, (folder / "log").read_text()
        return server

    yield start
    for server in started:
        if server.poll() is None:
            run(*AS_ROOT, "kill", server.pid)
        server.wait()


def stats(port, group=""):
    lines = talk(port, f"stats {group}\r\n".encode()).decode().splitlines()
    return dict(line.split(" ", 2)[1:] for line in lines[:-1])


def process_status(port, name):
    rows = Path(f"/proc/{stats(port)['pid']}/status").read_text().splitlines()
    return next(row.split()[1:] for row in rows if row.startswith(f"{name}:"))


@pytest.mark.parametrize("line", LINES.values(), ids=LINES.keys())
def test_a_line_means_what_it_means_to_memcached(start, program, line):
    port, found = free_ports(), []
    for server in [MEMCACHED, program]:
        words = shlex.split(line.format(port=port))
        process = start(port, *AS_NOBODY, server, "-p", port, *words)
        assert talk(port, b"set k 0 0 2\r\nhi\r\nmg k v\r\n") == b"STORED\r\nVA 2\r\nhi\r\n"
        settings = stats(port, "settings")
        found.append({name: settings[name] for name in SETTINGS})
        process.terminate()
        assert process.wait() == 0
    assert found[1] == found[0]


def test_debians_wrapper_with_the_stock_file(start, program, folder):
    """Only the paths and the port are changed."""
    port, user, own = free_ports(), pwd.getpwnam("memcache"), folder / "run"
    run(*AS_ROOT, "install", "-d", "-o", user.pw_uid, own)
    shared = Path("/usr/share/memcached")
    wrapper = (shared / "scripts/systemd-memcached-wrapper").read_text()
    (folder / "wrapper").write_text(wrapper.replace("/usr/bin/memcached", program))
    stock = (shared / "memcached.conf.default").read_text().replace("11211", str(port))
    (folder / "conf").write_text(stock.replace("/var/run/memcached", str(own)))
    start(port, *AS_DEBIANS_ROOT, "perl", "wrapper", "conf")
    pid, pid_file = stats(port)["pid"], own / "memcached.pid"
    assert (pid_file.read_text(), pid_file.stat().st_uid) == (f"{pid}\n", user.pw_uid)
    assert process_status(port, "Uid") == [str(user.pw_uid)] * 4
    assert "warning" not in (folder / "log").read_text()
    run(*AS_ROOT, "kill", pid)
    eventually(lambda: not pid_file.exists())


@pytest.mark.parametrize(("flags", "uid"), [("", 0), ("-u nobody", 65534), ("-u 54321", 54321)])
def test_root_stays_root_or_takes_a_name_or_a_uid(start, program, flags, uid):
    port = free_ports()
    start(port, *AS_ROOT, program, "-p", port, *flags.split())
    assert process_status(port, "Uid") == process_status(port, "Gid") == [str(uid)] * 4
    assert uid == 0 or "0" not in process_status(port, "Groups")


@pytest.mark.parametrize("user", ["root", "0"])
def test_root_that_is_to_be_root_changes_nothing(start, program, user):
    port = free_ports()
    start(port, *AS_ROOT, "setpriv", "--groups", "7", program, "-p", port, "-u", user)
    assert process_status(port, "Groups") == ["7"]


def test_root_does_not_stay_root_for_want_of_a_user(program):
    run(*AS_ROOT, program, "-p", "0", "-u", "nosuchuser", code=1)


def test_files_that_only_root_or_only_the_user_can_reach(start, program, folder):
    port = free_ports()
    (folder / "text").write_text("app:secret\n")
    run(*AS_ROOT, "install", "-m", "600", "-o", "nobody", folder / "text", folder / "users")
    run(*AS_ROOT, "install", "-d", folder / "roots")
    start(port, *AS_DEBIANS_ROOT, program, "-p", port, *"-u nobody -Y users -P roots/pid".split())
    replies = talk(port, b"set k 0 0 10\r\napp secret\r\nstats\r\n").decode()
    assert f"STAT pid {int((folder / 'roots/pid').read_text())}\r" in replies


@pytest.mark.parametrize("user", [AS_NOBODY, AS_DEBIANS_ROOT], ids=["user", "limited root"])
def test_k_under_a_low_limit_warns_and_fills_the_cache(start, program, folder, user):
    port = free_ports()
    start(port, *user, "prlimit", "--memlock=8388608", program, "-p", port, "-k")
    sets = b"".join(b"ms %d 500000\r\n%s\r\n" % (n, bytes(500000)) for n in range(80))
    assert talk(port, sets) == b"HD\r\n" * 80
    assert "warning: -k" in (folder / "log").read_text()


def test_a_sasl_client_logs_in_with_the_short_name(start, program, folder):
    (folder / "memcached.conf").write_text("mech_list: plain\n")
    (folder / "pwdb").write_text(f"app@{socket.gethostname()}:secret\n")
    variables = {"SASL_CONF_PATH": "memcached.conf", "MEMCACHED_SASL_PWDB": "pwdb"}
    port = free_ports()
    start(port, program, "-p", port, "-S", env=variables)

    def client(password):
        return pylibmc.Client([f"127.0.0.1:{port}"], binary=True, username="app", password=password)

    assert client("secret").set("k", "v")
    with pytest.raises(pylibmc.Error):
        client("wrong").get("k")


def test_tls_udp_and_metrics_work_under_drop_privileges(ebbcache, secrets, tls_flags):
    other = free_ports()
    port = ebbcache(*tls_flags, "-U", other, f"--metrics=127.0.0.1:{other}", "-odrop_privileges")
    context = ssl.create_default_context(cafile=secrets / "ca.crt")
    plain = socket.create_connection(("127.0.0.1", port), timeout=20)
    with context.wrap_socket(plain, server_hostname="localhost") as peer:
        peer.sendall(b"refresh_certs\r\nms k 2\r\nhi\r\nquit\r\n")
        assert peer.makefile("rb").read() == b"OK\r\nHD\r\n"
    with socket.socket(type=socket.SOCK_DGRAM) as peer:
        peer.settimeout(20)
        peer.sendto(b"\0\1\0\0\0\1\0\0mg k v\r\n", ("127.0.0.1", other))
        assert peer.recv(100)[8:] == b"VA 2\r\nhi\r\n"
    assert b"memcached_up 1" in talk(other, b"GET /metrics HTTP/1.0\r\n\r\n")


def test_systemds_own_activator_passes_the_socket(start, program):
    port = free_ports()
    start(port, "systemd-socket-activate", "-l", f"127.0.0.1:{port}", program)
    assert stats(port, "settings")["tcpport"] == str(port)
