"""ebbcache-cli against a real memcached and twemproxy, and on a terminal."""

import json
import os
import pty
import select
import subprocess
import termios

import pytest
from support import PROGRAMS, cli, eventually, free_ports, talk


@pytest.fixture(params=["port", "memcached"])
def server(request):
    return request.getfixturevalue(request.param)


def test_keys_can_be_piped(server):
    talk(server, b"ms Foo\\Bar 1\r\na\r\nms YSBiCg== 1 b\r\nb\r\nms \xff 1\r\nc\r\n")
    cli(server, "set", "Foo\\Bar", "d")
    names = cli(server, "keys").encode()
    assert sorted(cli(server, "get", stdin=names).split()) == list("abcd")
    cli(server, "delete", stdin=names)
    assert cli(server, "keys") == ""


def test_inspect_raw_and_usage(server):
    assert cli(server, "raw", "set u:p:1 7 0 2", "hi") == "STORED\n"
    cli(server, "set", "u:s:1", "x" * 900, "--ttl", 5000)
    for _ in range(2):
        facts = json.loads(cli(server, "inspect", "u:p:1", "--json"))
        assert [facts[name] for name in ["size", "ttl", "flags", "fetched"]] == [2, -1, 7, False]
    assert cli(server, "raw", "mg", "u:p:1", "v") == "VA 2\nhi\n"
    # memcached's own upkeep may have its one crawler at first.
    eventually(lambda: cli(server, "raw", "lru_crawler", "metadump", "hash").count("key=") == 2)
    rows = json.loads(cli(server, "usage", "u", "--json"))["prefixes"]
    shown = [(row["prefix"], row["no_ttl"], row["never_read"]) for row in rows]
    assert shown == [("u:s:", 0, 1), ("u:p:", 1, 0)]


def test_a_script_s_jobs(server):
    assert [cli(server, "cached", "c", "--ttl", "5m", "--", "echo", n) for n in "12"] == ["1\n"] * 2
    assert [cli(server, "incr", "n", "--init", 7, "--ttl", "40d") for _ in "12"] == ["7\n", "8\n"]
    assert cli(server, "wait", "n") == "8"
    cli(server, "wait", "never", "--timeout", "10ms", code=1)
    talk(server, b"ms YSBiCg== 1 b F3\r\n\xff\r\n")

    def items(*words):
        rows = sorted(map(json.loads, cli(server, *words).splitlines()), key=lambda row: row["key"])
        return [row | {"ttl": round(row["ttl"], -2)} for row in rows]

    before, exported = items("export"), cli(server, "export").encode()
    assert [row["ttl"] for row in before] == [0, 300, 40 * 86400]
    assert items("get", "--json", "a\\x20b\\x0a", "c", "n") == before
    cli(server, "flush-all")
    cli(server, "import", stdin=exported)
    cli(server, "import", "--add", stdin=b"key,value\nn,older\n")
    assert items("export") == before


def test_watch(server):
    words = ["-p", str(server), "watch", "--prefix", "u:", "--count", "1", "--json"]
    with subprocess.Popen([PROGRAMS / "ebbcache-cli", *words], stdout=subprocess.PIPE) as watcher:
        try:
            eventually(lambda: talk(server, b"get x u:1\r\n") and watcher.poll() == 0)
        finally:
            watcher.kill()
        event = json.load(watcher.stdout)
    assert (event["type"], event["key"], event["status"]) == ("item_get", "u:1", "not_found")


def test_twemproxy_is_named_as_the_cause(port, spawn, tmp_path):
    proxy = free_ports(2)
    pool = f"pool:\n  listen: 127.0.0.1:{proxy}\n  servers:\n   - 127.0.0.1:{port}:1\n"
    (tmp_path / "pool.yml").write_text(pool)
    spawn(proxy, "nutcracker", "-c", tmp_path / "pool.yml", "-a", "127.0.0.1", "-s", proxy + 1)
    for line in ["stats", "keys", "top", "ttl k", "raw mg k", "hot", "usage", "watch"]:
        words = [PROGRAMS / "ebbcache-cli", "-p", str(proxy), *line.split()]
        done = subprocess.run(words, capture_output=True, text=True, timeout=60)
        assert done.returncode == 2 and "a proxy may not pass" in done.stderr, line
    cli(proxy, "set", "k", "v")
    assert cli(proxy, "exists", "k") == "1\n"
    cli(proxy, "import", "--add", stdin=b"key,value\nk,older\n")
    assert json.loads(cli(proxy, "get", "k", "--json"))["value"] == "v"
    assert [cli(proxy, "cached", "c", "--", "echo", n) for n in "12"] == ["1\n"] * 2


def test_the_prompt_and_its_live_views(server, tmp_path):
    terminal, tty = pty.openpty()
    termios.tcsetwinsize(tty, (24, 80))
    environment = os.environ | {"HOME": str(tmp_path), "TERM": "xterm"}
    words = [PROGRAMS / "ebbcache-cli", "-h", "127.0.0.1", "-p", str(server)]
    prompt = subprocess.Popen(words, stdin=tty, stdout=tty, stderr=tty, env=environment)

    def expect(typed, *texts):
        os.write(terminal, typed.encode())
        shown = b""
        for text in texts:
            while text.encode() not in shown:
                assert select.select([terminal], [], [], 30)[0], (text, shown)
                shown += os.read(terminal, 4096)
            shown = shown.split(text.encode(), 1)[1]

    ready = f"{server}> "
    try:
        expect("", ready)
        expect('set j {"a":1}\r', "(stored)", ready)
        expect("clear\r", "\x1b[H", ready)
        expect("top\r", "REQ/S", "hit ratio", "evictions", "▁", "q quits")
        expect("q", ready)
        expect("watch\r", "watching")
        assert cli(server, "get", "j") == '{"a":1}'
        expect("", "type=item_get key=j")
        expect("\x03", ready)
        expect("wait late\r", "wait late")
        cli(server, "set", "late", "at last")
        expect("", "at last", ready)
        expect("quit\r")
        assert prompt.wait(30) == 0
    finally:
        prompt.kill()
        os.close(terminal)
        os.close(tty)
