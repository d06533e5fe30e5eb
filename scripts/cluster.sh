#!/usr/bin/env bash
# Starts N servers, each pinned to a core, behind twemproxy. Ctrl-C stops them all.
# Usage: scripts/cluster.sh N [PORT [SERVER FLAG...]]
# The proxy listens on PORT (22121), the servers on the next N ports, and its stats on one more.
set -euo pipefail
if ! [[ ${1:-} =~ ^[1-9][0-9]*$ && ${2:-1} =~ ^[1-9][0-9]*$ ]]; then
    echo "usage: $0 N [PORT [SERVER FLAG...]]" >&2
    exit 2
fi
count=$1
port=${2:-22121}
PATH=$PATH:/usr/sbin
if ! command -v nutcracker >/dev/null; then
    echo "$0: twemproxy is missing (Debian: nutcracker)" >&2
    exit 1
fi
if [ -z "${EBBCACHE:-}" ]; then
    root=$(cd "$(dirname "$0")/.." && pwd)
    cargo build --quiet --release --manifest-path "$root/Cargo.toml" --bin ebbcache
    EBBCACHE=${CARGO_TARGET_DIR:-$root/target}/release/ebbcache
fi

# The cores that this process may use, from a list such as 0-3,8.
cores=()
for range in $(awk '/^Cpus_allowed_list/ {gsub(",", " ", $2); print $2}' /proc/self/status | xargs); do
    mapfile -t -O ${#cores[@]} cores < <(seq "${range%-*}" "${range#*-}")
done

config=$(mktemp)
stop() {
    jobs -p | xargs -r kill 2>/dev/null || true
    wait
    rm -f "$config"
}
trap stop EXIT
trap 'exit 0' INT TERM

cat >"$config" <<END
ebbcache:
  listen: 127.0.0.1:$port
  hash: md5
  distribution: ketama
  timeout: 1000
  servers:
END
servers=()
for number in $(seq "$count"); do
    servers+=("127.0.0.1:$((port + number))")
    echo "   - ${servers[-1]}:1" >>"$config"
    "$EBBCACHE" -l "${servers[-1]}" --cpu "${cores[(number - 1) % ${#cores[@]}]}" "${@:3}" &
    until sleep 0.05 && (: <>"/dev/tcp/${servers[-1]/://}") 2>/dev/null; do
        kill -0 $! 2>/dev/null || exit 1
    done
    # If it has failed to start, it has said why.
    kill -0 $! 2>/dev/null || exit 1
done

nutcracker --conf-file="$config" --stats-addr=127.0.0.1 --stats-port=$((port + count + 1)) &
echo "Through the proxy: ebbcache-cli -s 127.0.0.1:$port"
echo "Directly:          ebbcache-cli -s $(IFS=,; echo "${servers[*]}") --distribution ketama_weighted"
wait $!
