#!/usr/bin/env bash
# Coverage-guided fuzzing of every parser. Usage: scripts/fuzz.sh [SECONDS [TARGET...]]
# Each target runs for SECONDS (600). A finding stops it, and is left in tests/fuzz/.crate/artifacts.
set -euo pipefail
cd "$(dirname "$0")/.."
seconds=${1:-600}
targets=("${@:2}")
[ ${#targets[@]} -gt 0 ] || targets=(text large binary dialects udp http snapshot settings client dump trace words)
cargo fuzz --version >/dev/null 2>&1 || cargo install --locked cargo-fuzz

for target in "${targets[@]}"; do
    corpus=tests/fuzz/.crate/corpus/$target
    mkdir -p "$corpus"
    cp tests/fuzz/seeds/* tests/fixtures/*-v1 "$corpus"
    # Without a sanitizer, which would need a nightly compiler.
    cargo fuzz run --fuzz-dir tests/fuzz/.crate --sanitizer none "$target" -- \
        -max_total_time="$seconds" -max_len=8192 -timeout=10
done
