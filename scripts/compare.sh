#!/usr/bin/env bash
# Compares ebbcache with other servers. See `scripts/compare.sh --help` and docs/performance.md.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
case " $* " in
*" --programs"* | *" --help "* | *" -h "*) ;;
*) cargo build --quiet --release --manifest-path "$root/Cargo.toml" --bins --example floor --example relay ;;
esac
exec python3 -B "$root/scripts/compare/main.py" --programs "${CARGO_TARGET_DIR:-$root/target}/release" "$@"
