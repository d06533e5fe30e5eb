#!/usr/bin/env bash
# Runs the image's files in a chroot, with the user, variables, entry point and health check of
# scripts/Dockerfile. It needs no Docker. Usage, as root: tests/install/image.sh PROGRAMS
set -euo pipefail
programs=$(realpath "$1")
if [ $$ != 1 ]; then
    "$(dirname "$0")/../../scripts/install-packages.sh" jq openssl
    [ -x /bin/busybox ] || "$(dirname "$0")/../../scripts/install-packages.sh" busybox
    # With ports, processes and mounts of its own, which all end with it.
    exec unshare --net --pid --fork --kill-child --mount-proc "$0" "$programs"
fi
# shellcheck source=tests/install/common.sh
source "$(dirname "$0")/common.sh"
# shellcheck source=tests/install/charts.sh
source tests/install/charts.sh
root=$scratch/root
trap 'umount --lazy "$root"/{proc,dev/null} "$scratch/pod" 2>/dev/null || true; rm -rf --one-file-system "$scratch"' EXIT

scripts/docker/assemble.sh "$programs" "$root"
echo "the image's files take $(du -sm "$root" | cut -f1) MB"
mkdir "$root"/{proc,dev}
touch "$root/dev/null"
mount -t proc proc "$root/proc"
mount --bind /dev/null "$root/dev/null"
busybox ip link set lo up

set -o noglob
setting() { sed -n "s/^$1 //p" scripts/Dockerfile; }
mapfile -t variables < <(setting ENV)
mapfile -t entry_point < <(setting ENTRYPOINT | jq -r '.[]')
mapfile -t default_command < <(setting CMD | jq -r '.[]')
mapfile -t health_check < <(setting 'HEALTHCHECK .* CMD' | jq -r '.[]')
inside=(env -i "${variables[@]}" "$(command -v chroot)" --userspec "$(setting USER)" "$root")
is_healthy() { "${inside[@]}" "${health_check[@]}"; }
cli() { "${inside[@]}" "${entry_point[@]}" ebbcache-cli "$@"; }

# Like `docker run IMAGE ARGUMENT...`.
run() {
    echo "docker run ebbcache $*"
    [ $# -gt 0 ] || set -- "${default_command[@]}"
    "${inside[@]}" "${entry_point[@]}" "$@" 2>"$scratch/log" &
    server=$!
    eventually is_healthy
}

stop() {
    kill "$server"
    wait "$server" || fail "the server exited with $?: $(cat "$scratch/log")"
    ! is_healthy >/dev/null || fail "healthy without a server"
}

run
[ "$(stat -c %u "/proc/$server")" = 11211 ] || fail "it does not run as memcached's user"
# A server that listened only on 127.0.0.1 would refuse this address.
cli -s 127.0.0.2:11211 ping
for name in ebbcache memcached; do
    for finder in pgrep 'pgrep -x' 'pgrep -f' pidof; do
        # shellcheck disable=SC2086 # It is several words.
        [ "$("${inside[@]}" $finder $name)" = "$server" ] || fail "$finder does not find $name"
    done
done
[ "$(<"/proc/$server/comm")" = ebbcache ] || fail "from outside, it has another name"
[[ $("${inside[@]}" "${entry_point[@]}" -V) = ebbcache* ]] || fail "-V hides its own version"
kill -STOP "$server"
! is_healthy &>/dev/null || fail "healthy while it hangs"
kill -CONT "$server"
# This script is the first process, and so inherits what a check leaves behind.
is_healthy
read -ra children </proc/1/task/1/children || true
[ "${children[*]}" = "$server" ] || fail "the health check leaves an orphan"
stop

for line in '-m 100' 'memcached -m 100' 'memcached --memory-limit=100 -u memcache -t 4'; do
    # shellcheck disable=SC2086 # Each is several words.
    run $line
    [[ $(cli stats settings) =~ maxbytes\ +104857600 ]] || fail "-m had no effect"
    stop
done

line=$(documented 'docker run .*-e /data')
read -ra words <<<"${line##* ebbcache }"
run "${words[@]}"
cli set greeting hello
stop
run "${words[@]}"
[ "$(cli get greeting)" = hello ] || fail "the item did not survive a restart"
stop

echo user:password >"$root/tmp/users"
openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout - 2>/dev/null >"$root/tmp/pem"
for line in '-p 5000' '-l 127.0.0.3:5001' '-l [::1]:5001' '-l ::' '-B binary' '-Y /tmp/users' \
    '-s /tmp/socket' '-Z -o ssl_chain_cert=/tmp/pem'; do
    # shellcheck disable=SC2086 # Each is several words.
    run $line
    stop
done
run sh -c 'exec memcached -p 5002'
stop

echo "/run.sh, as root"
env -i "${variables[@]}" "$(command -v chroot)" "$root" /run.sh 2>"$scratch/log" &
server=$!
eventually cli ping
grep -q '^Uid:.11211' "/proc/$server/status" || fail "it stays root"
stop

run_charts
