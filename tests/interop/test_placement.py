"""A cache grows from one server to three, and each real client then finds all of its keys."""

import json

import django.conf
import pytest
from django.core.cache.backends.memcached import PyLibMCCache, PyMemcacheCache
from support import cli, run

KEYS = [f"{'k' * (n % 7)}{n}{'é€😀'[: n % 4]}" for n in range(300)]

DALLI = """
require "dalli"
action, servers, *keys = ARGV.map { |word| word.dup.force_encoding("UTF-8") }
cache = Dalli::Client.new(servers.split(","), namespace: "app")
puts keys.count { |key| action == "set" ? cache.set(key, key) : cache.get(key) == key }
"""
PHP = """
[, $action, $servers] = $argv;
$cache = new Memcached();
%s
foreach (explode(",", $servers) as $server) $cache->addServer(...explode(":", $server));
$works = fn($key) => $action == "set" ? $cache->set($key, $key) : $cache->get($key) === $key;
echo count(array_filter(array_slice($argv, 3), $works));
"""


def django_with(backend):
    def count(action, servers, keys):
        if not django.conf.settings.configured:
            django.conf.settings.configure()
        cache = backend(servers, {"KEY_PREFIX": "site"})
        if action == "set":
            return len(keys) - len(cache.set_many({key: key for key in keys}))
        return sum(cache.get(key) == key for key in keys)

    return count


def dalli(action, servers, keys):
    return int(run("ruby", "-e", DALLI, action, servers, *keys))


def php_with(setting):
    return lambda action, servers, keys: int(
        run("php", "-r", PHP % setting, action, servers, *keys)
    )


KETAMA = "$cache->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);"
# PHP's text protocol takes only ASCII keys.
ASCII_KEYS = [key.encode("ascii", "ignore").decode() for key in KEYS]
CLIENTS = {
    "pymemcache": (django_with(PyMemcacheCache), "pymemcache", KEYS, ["", "", ""]),
    "pylibmc": (django_with(PyLibMCCache), "modula", KEYS, ["", "", ""]),
    "dalli": (dalli, "dalli", KEYS, ["", "", ""]),
    "dalli_weighted": (dalli, "dalli", KEYS, [":1", ":5", ":3"]),
    "php": (php_with(""), "modula", ASCII_KEYS, ["", "", ""]),
    "php_ketama": (php_with(KETAMA), "ketama_weighted", ASCII_KEYS, ["", "", ""]),
}


@pytest.mark.parametrize("name", CLIENTS)
def test_growing_with_a_warm_cache(ebbcache, name):
    count, distribution, keys, weights = CLIENTS[name]
    addresses = [f"127.0.0.1:{ebbcache()}{weight}" for weight in weights]
    servers = ",".join(addresses)
    placed = [servers, "--distribution", distribution]
    assert count("set", addresses[0], keys) == len(keys)
    assert count("get", servers, keys) < len(keys)

    dump = cli(addresses[0], "dump").encode(errors="surrogateescape")
    cli(*placed, "restore", "--add", stdin=dump)
    assert count("get", servers, keys) == len(keys)

    cli(servers, "flush-all")
    count("set", servers, keys)
    names = cli(*placed, "keys").encode()
    lines = cli(*placed, "get", "--json", stdin=names).splitlines()
    assert len({json.loads(line)["key"] for line in lines}) == len(keys)
    cli(*placed, "delete", stdin=names)
    assert count("get", servers, keys) == 0
