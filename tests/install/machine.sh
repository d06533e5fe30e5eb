#!/usr/bin/env bash
# Follows the manual under a real systemd and a real Docker. It needs a Debian 12 machine that can be
# thrown away, with 3 GiB, cgroup v2, memcached, docker.io, busybox, binutils and python3.
# Usage, as root: tests/install/machine.sh PACKAGE RELEASED_PACKAGE [CASE...]
set -euo pipefail
package=$(realpath "$1") released=$(realpath "$2")
shift 2
# shellcheck source=tests/install/common.sh
source "$(dirname "$0")/common.sh"
# shellcheck source=tests/install/under_systemd.sh
source tests/install/under_systemd.sh
# shellcheck source=tests/install/under_docker.sh
source tests/install/under_docker.sh
[ -d /run/systemd/system ] || fail "systemd is not running"
! dpkg -s ebbcache &>/dev/null || fail "ebbcache is installed here, and this test would purge it"
trap 'dpkg --purge ebbcache &>/dev/null; rm -rf "$scratch"' EXIT

# Usage: has_setting NAME VALUE [OPTION OF ebbcache-cli...]
has_setting() {
    local settings
    settings=$(ebbcache-cli "${@:3}" stats settings)
    grep -qE "^$1 +$2\$" <<<"$settings" || fail "$1 is not $2: $(grep "^$1 " <<<"$settings")"
}

# Each case begins with the package as it is installed, and with nothing running.
reset() {
    remove_container
    systemctl stop memcached ebbcache.socket ebbcache ebbcache@0 2>/dev/null || true
    rm -f /etc/systemd/system/*.wants/{memcached,ebbcache}*
    rm -rf /etc/systemd/system/ebbcache*.d /etc/ebbcache/0.conf /var/lib/ebbcache/* /var/lib/ebbcache-0/*
    cp /usr/share/memcached/memcached.conf.default /etc/memcached.conf
    if [ -e /usr/share/ebbcache ]; then
        dpkg --fsys-tarfile "$package" | tar -xC / "./${settings_file#/}"
    else
        dpkg --install "$package" >/dev/null
    fi
    systemctl daemon-reload
    systemctl reset-failed
    since=$(date +@%s.%N)
}

[ $# -gt 0 ] || set -- "${systemd_cases[@]}" "${docker_cases[@]}"
failed=()
for name in "$@"; do
    echo "== $name"
    reset
    # In a condition, -e would not hold.
    set +e
    (set -e; "$name")
    status=$?
    set -e
    [ $status = 0 ] || { failed+=("$name"); log | tail -n 15 || true; }
done
remove_container
[ ${#failed[@]} = 0 ] || fail "${failed[*]}"
