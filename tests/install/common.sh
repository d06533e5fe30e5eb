# shellcheck shell=bash
# What the tests of docs/install.md share.
cd "$(dirname "$0")/../.." || exit
scratch=$(mktemp -d)

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# Prints the commands in the manual's shell blocks that start with the pattern. There must be one.
documented() {
    # shellcheck disable=SC2016 # The backquotes are Markdown's.
    sed -n '/^```sh$/,/^```$/p' README.md docs/install.md | sed 's/  *# .*//' | grep -E "^($1)" | sort -u ||
        fail "the manual has no command like $1"
}

# Tries a command until it succeeds.
eventually() {
    for _ in $(seq 300); do
        ("$@") >"$scratch/last-try" 2>&1 && return
        sleep 0.1
    done
    fail "$* gave: $(cat "$scratch/last-try")"
}
