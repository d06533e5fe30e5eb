"""Latency against throughput, by `ebbcache-bench --sweep`, which also draws the chart."""

import json
import subprocess

from harness import Failed, Harness
from results import Unit
from servers import HOST, Setup
from speed import MILLION

CHART = "sweep.svg"


def sweep(harness: Harness) -> None:
    """Leaves the chart, and every step's figures in sweep.json, in the folder for results."""
    servers = harness.servers(Setup(fill=MILLION))
    lists = {
        "--server": [f"{HOST}:{server.port}" for server in servers],
        "--protocol": [server.protocol() for server in servers],
        "--label": [server.name for server in servers],
    }
    command = [str(harness.bench), "--sweep", "--json", "--chart", str(harness.out / CHART)]
    command += f"{MILLION} --no-prefill --warm-up 10000 -t {harness.scaled(2, 0.2)}".split()
    command += [f"{flag}={','.join(values)}" for flag, values in lists.items()]
    done = subprocess.run(command, capture_output=True, check=False)
    (harness.out / "sweep.json").write_bytes(done.stdout)
    if done.returncode != 0:
        raise Failed(done.stderr.decode().strip() or "some replies were wrong; see sweep.json")
    report = json.loads(done.stdout)
    title = f"the highest rate with a p99 within {report['settings']['slo']}"
    for server, found in zip(servers, report["servers"], strict=True):
        rate = found["highest_rate_within_slo"] or 0
        row = harness.record(title, Unit("requests a second", "higher"), server, rate)
        row.note_limit(server.name, is_generator=found["limited_by"] != "server")
