"""Runs the `console` blocks of docs/shell.md as written, and compares what they print."""

import os
import re
import shutil

import pytest
from support import PROGRAMS, ROOT, run

BLOCKS = re.findall(r"```console\n(.*?)```", (ROOT / "docs/shell.md").read_text(), re.DOTALL)
HELPERS = [block for block in BLOCKS if block.startswith("$ mc()")]
RECIPES = [block for block in BLOCKS if block not in HELPERS]
NETCATS = [("nc.openbsd", 0), ("nc.traditional", 0), ("ncat", 0), (None, 1)]


@pytest.mark.parametrize(("netcat", "helper"), NETCATS)
def test_recipes(port, tmp_path, netcat, helper):
    assert len(RECIPES) >= 6
    # Where no netcat is to be used, one that fails takes its place.
    (tmp_path / "nc").symlink_to(shutil.which(netcat or "false"))
    lines = "".join([HELPERS[helper], *RECIPES]).replace("11211", str(port)).splitlines()
    script = "\n".join(line[2:] for line in lines if line[:2] in ("$ ", "> "))
    expected = "".join(f"{line}\n" for line in lines if line[:2] not in ("$ ", "> "))
    path = f"{tmp_path}:{PROGRAMS}:{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "LC_ALL": "C.UTF-8"}
    assert run("bash", "-c", script, cwd=tmp_path, env=environment) == expected
