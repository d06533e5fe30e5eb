"""Real clients and tools, unchanged."""

import os
import pwd
import re
import shutil
import tempfile
import urllib.error
import urllib.request
from pathlib import Path

import django.conf
import pylibmc
import pytest
from django.core.cache.backends.memcached import PyLibMCCache, PyMemcacheCache
from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheServerError
from support import PROGRAMS, cli, eventually, free_ports, is_listening, run, talk


def test_memccapable(port):
    report = run("memccapable", "-h", "127.0.0.1", "-p", port)
    assert report.count("[pass]") == 54


def test_pymemcache(port):
    client = Client(("127.0.0.1", port), default_noreply=False)
    assert client.set_many({"a": b"\r\n\0", "n": 5}) == []
    assert client.get_many(["a", "n", "x"]) == {"a": b"\r\n\0", "n": b"5"}
    assert (client.add("a", "x"), client.incr("n", 2), client.touch("n", 90)) == (False, 7, True)
    token = client.gets("a")[1]
    assert [client.cas("a", "new", token) for _ in range(2)] == [True, False]
    with pytest.raises(MemcacheServerError):
        client.set("big", b"x" * 2**20)
    assert (client.delete("n"), client.get("a"), client.stats()[b"curr_items"]) == (True, b"new", 1)


@pytest.mark.parametrize("binary", [False, True])
def test_pylibmc(port, binary):
    client = pylibmc.Client([f"127.0.0.1:{port}"], binary=binary, behaviors={"cas": True})
    values = {"a": [1, {"b": None}], "n": 5, "big": b"x" * 900_000}
    assert client.set_multi(values) == []
    assert client.get_multi([*values, "missing"]) == values
    assert (client.add("a", 1), client.decr("n", 2), client.touch("n", 90)) == (False, 3, True)
    token = client.gets("a")[1]
    assert [client.cas("a", "new", token) for _ in range(2)] == [True, False]
    assert client.get_stats()[0][1]["curr_items"] == b"3"


@pytest.mark.parametrize("backend", [PyMemcacheCache, PyLibMCCache])
def test_django(port, backend):
    if not django.conf.settings.configured:
        django.conf.settings.configure()
    cache = backend(f"127.0.0.1:{port}", {})
    cache.set("year", {"x": 1}, 365 * 86_400)
    cache.set("gone", 1, 0)
    assert (cache.get_or_set("n", 1), cache.incr("n"), cache.touch("n", None)) == (1, 2, True)
    assert cache.get_many(["year", "gone", "n"]) == {"year": {"x": 1}, "n": 2}
    cache.clear()
    assert cache.get("year") is None


DALLI = """
require "dalli"
port, user, password = ARGV
cache = Dalli::Client.new("127.0.0.1:#{port}", username: user, password: password)
cache.set("a", {x: [1]}, 90)
cache.cas("a") { |value| value.merge(y: 2) }
cache.multi { 3.times { |n| cache.set("k#{n}", n) } }
p [cache.get("a").keys, cache.incr("n", 2, 0, 10), cache.incr("n", 2), !!cache.add("a", 1),
   cache.get_multi("k0", "k2", "x").values, cache.fetch("f") { 7 }, cache.version.values]
"""


def test_dalli(ebbcache, secrets):
    expected = '[[:x, :y], 10, 12, false, [0, 2], 7, ["1.6.45"]]\n'
    assert run("ruby", "-e", DALLI, ebbcache()).endswith(expected)
    guarded = ebbcache("-Y", secrets / "users")
    assert run("ruby", "-e", DALLI, guarded, "app", "secret").endswith(expected)
    run("ruby", "-e", DALLI, guarded, "app", "wrong", code=1)


def php(port, binary, script, *settings):
    start = f"""$m = new Memcached(); $m->setOption(Memcached::OPT_BINARY_PROTOCOL, {binary});
        $m->addServer("127.0.0.1", {port});"""
    return run("php", *settings, "-r", start + script)


@pytest.mark.parametrize("binary", ["false", "true"])
def test_php(port, binary):
    script = """$m->setMulti(["a" => [1, 2], "n" => 5]); $item = $m->get("a", null, 2);
        echo json_encode([$m->cas($item["cas"], "a", "new"), $m->cas($item["cas"], "a", "x"),
            $m->increment("n", 2), $m->getMulti(["a", "x"]), $m->get("x"), $m->delete("n")]);"""
    assert php(port, binary, script) == '[true,false,7,{"a":"new"},false,true]'


def test_php_lists_all_keys(port):
    script = """foreach (range(1, 300) as $n) $m->set("k$n", random_bytes($n * 17));
        echo implode(" ", $m->getAllKeys());"""
    assert sorted(php(port, "false", script).split()) == sorted(f"k{n}" for n in range(1, 301))


def test_php_sessions(port):
    handler = ["-d", "session.save_handler=memcached", "-d", f"session.save_path=127.0.0.1:{port}"]
    script = 'session_id("s1"); session_start(); echo $_SESSION["n"] = ($_SESSION["n"] ?? 0) + 1;'
    assert [php(port, "true", script, *handler) for _ in range(3)] == ["1", "2", "3"]


SPYMEMCACHED = """
import java.util.*;
import net.spy.memcached.*;
class Check {
    public static void main(String[] arguments) throws Exception {
        var factory = arguments[1].equals("binary")
            ? new BinaryConnectionFactory() : new DefaultConnectionFactory();
        var cache = new MemcachedClient(factory, AddrUtil.getAddresses(arguments[0]));
        cache.set("a", 90, List.of(1, 2)).get();
        long token = cache.gets("a").getCas();
        System.out.print(List.of(cache.get("a"), cache.cas("a", token, "new"),
            cache.cas("a", token, "x"), cache.incr("n", 1, 10), cache.incr("n", 5),
            cache.getBulk("a", "x"), cache.delete("a").get()));
        cache.shutdown();
    }
}
"""


@pytest.mark.parametrize("protocol", ["text", "binary"])
def test_spymemcached(port, protocol, tmp_path):
    source = tmp_path / "Check.java"
    source.write_text(SPYMEMCACHED)
    output = run(
        "java", "-cp", "/usr/share/java/spymemcached.jar", source, f"127.0.0.1:{port}", protocol
    )
    assert output == "[[1, 2], OK, EXISTS, 10, 15, {a=new}, true]"


MEMJS = """
const cache = require("memjs").Client.create(process.argv[1]);
(async () => {
    await cache.set("a", "b", {expires: 90});
    await cache.append("a", "c");
    const counted = await cache.increment("n", 1, {initial: 10});
    console.log(JSON.stringify([String((await cache.get("a")).value), await cache.add("a", "x", {}),
        counted.value, await cache.delete("a"), (await cache.get("a")).value]));
    cache.close();
})();
"""


def test_memjs(ebbcache, secrets):
    guarded = ebbcache("-Y", secrets / "users")
    for server in [f"127.0.0.1:{ebbcache()}", f"app:secret@127.0.0.1:{guarded}"]:
        assert run("node", "-e", MEMJS, server).endswith('["bc",false,10,true,null]\n')


def test_nginx(port, spawn, tmp_path):
    web = free_ports()
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    folders = "".join(f"{kind}_temp_path {tmp_path};" for kind in kinds)
    (tmp_path / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid {tmp_path}/pid; events {{}}
        http {{ access_log off; {folders} server {{ listen 127.0.0.1:{web};
            location / {{ set $memcached_key $uri; memcached_pass 127.0.0.1:{port}; }} }} }}""")
    spawn(web, "nginx", "-e", "stderr", "-c", tmp_path / "nginx.conf")
    cli(port, "set", "/page", stdin=b"<p>hello</p>" * 9000)
    browser = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert browser.open(f"http://127.0.0.1:{web}/page").read() == b"<p>hello</p>" * 9000
    with pytest.raises(urllib.error.HTTPError, match="404"):
        browser.open(f"http://127.0.0.1:{web}/missing")


def test_memcached_tool(port):
    def tool(mode):
        return run("/usr/share/memcached/scripts/memcached-tool", f"127.0.0.1:{port}", mode)

    talk(port, b"set a/b 7 2000000000 2\r\nhi\r\n")
    assert re.search(r"curr_items +1\s", tool("stats"))
    assert re.search(r"\n +1 +32B +\d+s +1 +1 +no +0 +0 +0\n", tool("display"))
    assert tool("dump") == "add a/b 7 2000000000 2\r\nhi\r\n"


def test_debians_stock_options():
    port, folder = free_ports(), Path(tempfile.mkdtemp())
    flags = f"-d -m 64 -p {port} -u memcache -l 127.0.0.1 -P {folder}/pid".split()
    run(PROGRAMS / "ebbcache", *flags)
    pid = int((folder / "pid").read_text())
    try:
        owner = pwd.getpwnam("memcache").pw_uid if os.geteuid() == 0 else os.geteuid()
        assert f"Uid:\t{owner}\t{owner}\t{owner}" in Path(f"/proc/{pid}/status").read_text()
        assert f"STAT pid {pid}\r\n".encode() in talk(port, b"stats\r\n")
    finally:
        os.kill(pid, 15)
        eventually(lambda: not is_listening(port))
        shutil.rmtree(folder)
