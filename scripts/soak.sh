#!/usr/bin/env bash
# A long mixed load with every value checked, half of it with handovers, then kills during save and load.
# Usage: scripts/soak.sh [SECONDS [FOLDER]]   (1200; FOLDER has programs that are built already)
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
[ $# -ge 2 ] || cargo build --quiet --release --manifest-path "$root/Cargo.toml" --bins
export PYTHONPATH=$root/scripts/compare
exec python3 -B "$root/scripts/soak.py" "${2:-${CARGO_TARGET_DIR:-$root/target}/release}" "${1:-1200}"
