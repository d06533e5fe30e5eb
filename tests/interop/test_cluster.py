"""Several servers behind twemproxy."""

import os
import re
import subprocess

import pytest
from support import PROGRAMS, ROOT, cli, eventually, free_ports, is_listening, talk

KEYS = [f"{'k' * (n % 7)}{n}{'é' * (n % 3)}" for n in range(200)]


def write_through(proxy):
    request = "".join(f"set {key} 0 0 {len(key.encode())}\r\n{key}\r\n" for key in KEYS)
    assert talk(proxy, request.encode()) == b"STORED\r\n" * len(KEYS)


def test_the_cluster_script(spawn):
    proxy = free_ports(5)
    script = [ROOT / "scripts/cluster.sh", "3", proxy]
    environment = os.environ | {"EBBCACHE": str(PROGRAMS / "ebbcache")}
    spawn(proxy, *script, env=environment, stdout=subprocess.DEVNULL)
    ports = [proxy + 1, proxy + 2, proxy + 3]
    direct = [",".join(f"127.0.0.1:{port}" for port in ports), "--distribution", "ketama_weighted"]
    write_through(proxy)
    assert cli(*direct, "get", *KEYS).split() == KEYS

    lost = cli(ports[0], "keys").split()
    kept = [key for key in KEYS if key not in lost]
    assert lost and kept
    os.kill(int(re.search(r"^pid (\d+)", cli(ports[0], "stats"), re.MULTILINE)[1]), 9)
    eventually(lambda: not is_listening(ports[0]))
    assert cli(*direct, "get", *kept).split() == cli(proxy, "get", *kept).split() == kept

    spawn(ports[0], PROGRAMS / "ebbcache", "-p", ports[0])
    eventually(lambda: talk(proxy, f"set {lost[0]} 0 0 4\r\nback\r\n".encode()) == b"STORED\r\n")
    assert cli(*direct, "get", lost[0]) == cli(ports[0], "get", lost[0]) == "back"


@pytest.mark.parametrize(
    ("hash_name", "theirs", "ours", "weights"),
    [
        ("hsieh", "modula", "modula", [1, 1, 1]),
        ("hsieh", "ketama", "ketama_weighted", [1, 1, 1]),
        ("md5", "ketama", "ketama_weighted", [1, 5, 2]),
    ],
)
def test_placement(ebbcache, spawn, tmp_path, hash_name, theirs, ours, weights):
    # twemproxy sorts its servers by name.
    ports = sorted(ebbcache() for _ in weights)
    servers = [f"127.0.0.1:{port}:{weight}" for port, weight in zip(ports, weights, strict=True)]
    proxy = free_ports(2)
    lines = [f"listen: 127.0.0.1:{proxy}", f"hash: {hash_name}", f"distribution: {theirs}"]
    lines += ["servers:", *(f" - {server}" for server in servers)]
    (tmp_path / "pool.yml").write_text("pool:\n" + "".join(f"  {line}\n" for line in lines))
    spawn(proxy, "nutcracker", "-c", tmp_path / "pool.yml", "-a", "127.0.0.1", "-s", proxy + 1)
    write_through(proxy)
    found = cli(",".join(servers), "--hash", hash_name, "--distribution", ours, "get", *KEYS)
    assert found.split() == KEYS
