#!/usr/bin/env bash
# Runs every `cargo install` of the manual as it is written, and installs from a packaged crate.
set -euo pipefail
# shellcheck source=tests/install/common.sh
source "$(dirname "$0")/common.sh"
trap 'rm -rf "$scratch"' EXIT
# The optimiser would take minutes for each, and has no part in what is tested.
export CARGO_PROFILE_RELEASE_{OPT_LEVEL=0,LTO=off,CODEGEN_UNITS=16}
export CARGO_TARGET_DIR=$scratch/target CARGO_INSTALL_ROOT=$scratch/root CARGO_TERM_QUIET=true

check() {
    echo "$1"
    bash -c "${1/URL/file://$PWD}"
    local bin=$CARGO_INSTALL_ROOT/bin expected="ebbcache ebbcache-bench ebbcache-cli" program
    [[ $1 != *--no-default-features* ]] || expected=ebbcache
    [ "$(cd "$bin" && echo *)" = "$expected" ] || fail "it did not install just $expected"
    for program in $expected; do "$bin/$program" --version; done
    rm -r "$CARGO_INSTALL_ROOT"
}

commands=$(documented 'cargo install')
while read -r command; do check "$command"; done <<<"$commands"

cargo package --no-verify --allow-dirty
tar -xzf "$CARGO_TARGET_DIR"/package/ebbcache-*.crate -C "$scratch"
check "cargo install --locked --path $scratch/ebbcache-*/"
