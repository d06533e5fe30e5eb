#!/usr/bin/env bash
# Builds, lints, installs, uses and removes the Debian package, with the manual's commands.
# Usage, as root: tests/install/debian.sh [PROGRAMS], as for scripts/build-deb.sh.
set -euo pipefail
programs=${1:+$(realpath "$1")}
# shellcheck source=tests/install/common.sh
source "$(dirname "$0")/common.sh"
if dpkg -s ebbcache >/dev/null 2>&1 || [ -e /var/lib/ebbcache ]; then
    fail "ebbcache is installed here, and this test would purge it"
fi
server=
trap '[ -z "$server" ] || kill -KILL "$server"; dpkg --purge ebbcache &>/dev/null; rm -rf "$scratch"' EXIT
scripts/install-packages.sh fish lintian man-db memcached openssl systemd zsh
export APT_CONFIG=$scratch/apt.conf DEBIAN_FRONTEND=noninteractive PATH=/usr/bin:/usr/sbin:$PATH
echo 'APT::Get::Assume-Yes "true"; DPkg::Lock::Timeout "300"; DPkg::Use-Pty "0";' >"$APT_CONFIG"
# Slim images of Debian tell dpkg to leave out manuals.
echo 'DPkg::Options:: "--path-include=/usr/share/*";' >>"$APT_CONFIG"

run_documented() {
    local command
    command=$(documented "$1")
    echo "$command"
    bash -ec "$command ${2:+${2@Q}}"
}

# Usage: offers SHELL LINE WORD
offers() {
    local offered
    offered=$(tests/install/complete."$1" "$2")
    grep -qwe "$3" <<<"$offered" || fail "$1 completes '$2' without $3: $offered"
}

# Starts what the unit would, as its user and with its options, behind a socket as systemd's.
start_service() {
    local unit=/usr/lib/systemd/system/ebbcache.service user command
    user=$(sed -n 's/^User=//p' $unit)
    command=$(sed -n 's/^ExecStart=//p' $unit)
    install -d -o "$user" -m 700 "/var/lib/$(sed -n 's/^StateDirectory=//p' $unit)"
    install -d -o "$user" "/run/$(sed -n 's/^RuntimeDirectory=//p' $unit)"
    rm -f "$EBBCACHE_SERVER"
    systemd-socket-activate -l "$EBBCACHE_SERVER" setpriv --reuid "$user" --regid "$user" \
        --clear-groups sh -c "exec $command" &
    server=$!
    eventually ebbcache-cli ping
}

stop_server() {
    kill "$server"
    wait "$server" || fail "the server exited with $?"
    server=
}

run_documented scripts/build-deb.sh "$programs"
lintian --allow-root --fail-on error,warning target/debian/ebbcache_*.deb
run_documented 'apt install .*ebbcache'

echo "beside memcached"
dpkg-query -W -f '${Status}' memcached | grep -q 'ok installed' || fail "memcached was removed"
! compgen -G '/etc/systemd/system/*.wants/ebbcache*' || fail "a unit was enabled unasked"
! pgrep -u ebbcache || fail "a server was started unasked"

zgrep -q '^==== aws-lc-sys ' /usr/share/doc/ebbcache/notices/crates.txt.gz || fail "no notices"

echo "units, man pages and completions"
complaints=$(systemd-analyze verify ebbcache.service ebbcache.socket ebbcache@0.service 2>&1 || echo $?)
[ -z "$complaints" ] || fail "$complaints"
for name in ebbcache ebbcache-cli ebbcache-bench; do
    page=$(MANWIDTH=200 man -l "/usr/share/man/man1/$name.1.gz")
    for flag in $($name --help | grep -oP '^ +(-\w, )? *\K--[\w-]+'); do
        grep -qe "$flag" <<<"$page" || fail "$name's page lacks $flag"
    done
done
for shell in bash zsh fish; do
    offers $shell 'ebbcache --memory-l' --memory-limit
    offers $shell 'ebbcache -B bi' binary
    offers $shell 'ebbcache-cli -s localhost delete-p' delete-prefix
    offers $shell 'ebbcache-cli set key --tt' --ttl
    offers $shell 'ebbcache-bench --protocol me' meta
done

echo "memcached's settings, alone and pasted"
stock=/usr/share/memcached/memcached.conf.default
printf '%s\n' '-m 256' '-l 10.9.8.7' | cat /etc/ebbcache/ebbcache.conf $stock - >"$scratch/pasted"
ebbcache --config $stock --check | grep -x -e '--memory-limit 64'
[ "$(ebbcache --config "$scratch/pasted" --check | grep -cE 'limit 256|10.9.8.7:|/snapshot')" = 3 ] ||
    fail "a pasted setting was lost"

echo "serving, over a restart"
export EBBCACHE_SERVER=$scratch/socket
start_service
ebbcache-bench --keys 1000 --requests 20000 >/dev/null
ebbcache-cli set greeting hello
stop_server
start_service
[ "$(ebbcache-cli get greeting)" = hello ] || fail "the item did not survive a restart"
stop_server

echo "serving TLS"
openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1 \
    -keyout "$scratch/key" -out "$scratch/certificate" 2>/dev/null
ebbcache -p 0 -Z -o "ssl_chain_cert=$scratch/certificate,ssl_key=$scratch/key" 2>"$scratch/log" &
server=$!
eventually grep 'listening on' "$scratch/log"
address=$(grep -oP 'listening on \K[\d.:]+\d' "$scratch/log")
ebbcache-cli -s "$address" --tls-ca "$scratch/certificate" ping
stop_server

systemctl enable ebbcache.service ebbcache.socket ebbcache@0.service
run_documented 'apt purge ebbcache'
left=$(find /etc /usr/bin /usr/lib/systemd /usr/share /var/lib -name '*ebbcache*')
[ -z "$left" ] || fail "the purge left $left"
