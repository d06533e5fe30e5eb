"""The metrics against Prometheus, and `watch` against memcached."""

import json
import re
import socket
import subprocess
import urllib.error
import urllib.parse
import urllib.request

import pytest
from support import ROOT, eventually, free_ports, run, talk

RULES = ROOT / "scripts/prometheus"
TRAFFIC = (
    b"set a:1 0 0 1\r\n1\r\nget a:1 b\r\nincr a:1 1\r\ncas a:1 0 0 1 999\r\nx\r\n"
    b"set large 0 60 50000\r\n" + b"v" * 50000 + b"\r\ntouch large 0\r\ndelete b\r\n"
)


def fetch(port, path):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}{path}", timeout=20) as reply:
        return reply.read().decode()


@pytest.fixture
def ports(ebbcache):
    """The cache's port and the metrics port of a server that has had some requests."""
    metrics = free_ports()
    port = ebbcache("--metrics", f"127.0.0.1:{metrics}", "--reserve", 'a"}\\é=1m')
    talk(port, TRAFFIC)
    return port, metrics


def test_promtool_accepts_the_page_and_the_rules(ports):
    run("promtool", "check", "metrics", stdin=fetch(ports[1], "/metrics").encode())
    run("promtool", "check", "rules", RULES / "alerts.yml")
    run("promtool", "test", "rules", RULES / "alerts-test.yml")
    assert fetch(ports[1], "/health") == "OK\n"


def test_prometheus_scrapes_all_that_the_rules_use(ports, spawn, tmp_path):
    job = {"job_name": "ebbcache", "static_configs": [{"targets": [f"127.0.0.1:{ports[1]}"]}]}
    config = {"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}
    (tmp_path / "prometheus.yml").write_text(json.dumps(config))
    port = free_ports()
    flags = ["--config.file=prometheus.yml", f"--web.listen-address=127.0.0.1:{port}"]
    flags += [f"--storage.tsdb.path={tmp_path}/data"]
    spawn(port, "prometheus", *flags, cwd=tmp_path, stderr=subprocess.DEVNULL)

    def query(expression):
        try:
            reply = fetch(port, f"/api/v1/query?query={urllib.parse.quote(expression)}")
        except urllib.error.HTTPError:  # It is still starting.
            return []
        return [sample["value"][1] for sample in json.loads(reply)["data"]["result"]]

    eventually(lambda: query("up") == ["1"], seconds=90)
    assert query('memcached_commands_total{command="get",status="miss"}') == ["1"]
    rules = (RULES / "alerts.yml").read_text()
    selectors = re.findall(r"(?<![:\w])(?:memcached|ebbcache)_\w+(?:\{.*?\})?", rules)
    assert len(selectors) > 5
    assert [selector for selector in selectors if not query(selector)] == []


def watched_lines(port):
    with socket.create_connection(("127.0.0.1", port), timeout=20) as watcher:
        watcher.sendall(b"watch fetchers mutations\r\n")
        replies = watcher.makefile("rb")
        assert replies.readline() == b"OK\r\n"
        talk(port, TRAFFIC + b"add a:1 0 0 2\r\nxy\r\nmg a%1 v\r\nget last\r\n")
        lines = [replies.readline().decode()]
        while "key=last" not in lines[-1]:
            lines.append(replies.readline().decode())
    # memcached's clock has whole seconds, so a TTL may be one less.
    return [re.sub(r"\b(ts|gid|clsid|cfd)=[\d.]+|(ttl)=(59|60)", r"\1\2", line) for line in lines]


def test_watch_gives_the_lines_of_memcached(port, memcached):
    assert watched_lines(port) == watched_lines(memcached)
