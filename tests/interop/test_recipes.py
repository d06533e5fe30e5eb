"""Runs the `console` blocks of docs/shell.md as written, and its functions on awkward input."""

import os
import re
import shutil

import pytest
from support import PROGRAMS, ROOT, free_ports, run, talk

BLOCKS = re.findall(r"```console\n(.*?)```", (ROOT / "docs/shell.md").read_text(), re.DOTALL)
HELPERS = [block for block in BLOCKS if block.startswith("$ mc()")]
RECIPES = [block for block in BLOCKS if block not in HELPERS]
FUNCTIONS = re.findall(r"^\$ \w+\(\).*\n(?:> .*\n)*", "".join(RECIPES), re.MULTILINE)
NETCATS = [("nc.openbsd", 0), ("nc.traditional", 0), ("ncat", 0), (None, 1)]

KEYS = [
    "two words",
    "",
    "x\r\nflush_all\r\n",
    "line\n",
    "k" * 251,
    "é" * 126,
    "é" * 125,
    "-n",
    "noreply",
    "%s*$(false)\\",
    os.fsdecode(b"\xff\x85"),
]
VALUES = [b"", b"\n\n", b"\r\nflush_all\r\nquit\r\n", bytes(range(256)) * 300]


def commands(console):
    return "\n".join(line[2:] for line in console.splitlines() if line[:2] in ("$ ", "> "))


@pytest.fixture(params=NETCATS, ids=str)
def bash(request, tmp_path):
    """Runs a script after one of the definitions of `mc`."""
    netcat, helper = request.param
    # Where no netcat is to be used, one that fails takes its place.
    (tmp_path / "nc").symlink_to(shutil.which(netcat or "false"))
    path = f"{tmp_path}:{PROGRAMS}:{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "LC_ALL": "C.UTF-8"}

    def run_script(port, script, *words):
        script = f"{commands(HELPERS[helper])}\n{script}".replace("11211", str(port))
        return run("timeout", 120, "bash", "-c", script, "-", *words, cwd=tmp_path, env=environment)

    return run_script


def with_functions(script):
    return f"{commands(''.join(FUNCTIONS))}\nset -eu\n{script}"


def test_recipes(bash, port):
    assert len(RECIPES) >= 6
    console = "".join(RECIPES)
    expected = [line for line in console.splitlines() if line[:2] not in ("$ ", "> ")]
    assert bash(port, commands(console)).splitlines() == expected


def test_any_key(bash, port):
    talk(port, b"set bystander 0 0 1\r\nx\r\n")
    script = """for name; do
        token=$(lock "$name"); lock "$name" && exit 1; unlock "$name" "$token"
        count "$name"; count "$name"
        echo a | put "$name" 60; fetch "$name"
        cached "$name" 60 echo b; cached "$name" 60 false
        clear_prefix "$name" >/dev/null || true
    done"""
    assert bash(port, with_functions(script), *KEYS) == "1\n2\na\nb\nb\n" * len(KEYS)
    assert talk(port, b"mg bystander\r\n") == b"HD\r\n"


def test_the_two_locks_exclude_each_other(bash, port):
    script = """export EBBCACHE_SERVER=127.0.0.1:11211; export -f mc key lock
    for name; do
        token=$(lock "$name")
        ebbcache-cli lock --wait 0 -- "$name" echo ran || echo held
        unlock "$name" "$token"
        ebbcache-cli lock --wait 0 -- "$name" bash -c 'lock "$1" || echo held' - "$name"
    done"""
    names = ["job", "nightly backup", "a\\s&\t\n\r\v\f\x01é", "", "k" * 245]
    assert bash(port, with_functions(script), *names) == "held\n" * 2 * len(names)


def test_any_value(bash, port, tmp_path):
    for number, value in enumerate(VALUES):
        (tmp_path / str(number)).write_bytes(value)
    script = """for file; do
        put "$file" 60 <"$file"; fetch "$file" | cmp - "$file"
        cached "$file" 60 cat "$file" | cmp - "$file"; cached "$file" 60 false >hit; cmp hit "$file"
    done"""
    bash(port, with_functions(script), *range(len(VALUES)))


def test_what_cannot_be_cached_still_runs(bash, port):
    script = """
        cached large 60 head -c 2000000 /dev/zero | wc -c
        cached failing 60 sh -c 'echo half; exit 7' || echo $?
        cached failing 60 echo again
        cached k '1 1' true || echo $?
        put k '1 1' </dev/null || echo $?
    """
    for server in [port, free_ports()]:
        assert bash(server, with_functions(script)) == "2000000\n7\nagain\n2\n1\n"
