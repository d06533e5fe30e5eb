#!/usr/bin/env bash
# A long mixed load with every value checked, then kills during save and load.
# Usage: scripts/soak.sh [SECONDS]   (1200)
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
cargo build --quiet --release --manifest-path "$root/Cargo.toml" --bins
exec python3 "$root/scripts/soak.py" "${CARGO_TARGET_DIR:-$root/target}/release" "${1:-1200}"
