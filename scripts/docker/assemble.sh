#!/usr/bin/env bash
# Lays out the image's files. Usage, as root: scripts/docker/assemble.sh PROGRAMS NEW_FOLDER
set -euo pipefail
programs=$1 root=$2 here=$(dirname "$0")
bin=$root/usr/local/bin
umask 022
mkdir "$root"
mkdir -p "$bin" "$root"/{bin,etc}

install --strip "$programs"/ebbcache{,-cli} "$bin"
install "$here"/{docker-entrypoint,healthcheck}.sh "$bin"
# For a command line that names it, also where that replaces the entry point.
ln -s ebbcache "$bin/memcached"
install /bin/busybox "$root/bin"
for applet in $(/bin/busybox --list | grep -vx busybox); do
    ln -s busybox "$root/bin/$applet"
done

# ldd fails on a busybox that is static, and so needs nothing.
{ ldd "$bin"/ebbcache{,-cli}; ldd /bin/busybox 2>/dev/null || true; } |
    grep -oP '\s\K/\S+(?= \(0x)' | sort -u | xargs cp --dereference --parents -t "$root"
install -D -m 644 "$here/../../LICENSE" "$root/usr/share/doc/ebbcache/copyright"
cp --dereference --parents -t "$root" /usr/share/doc/{libc6,libgcc-s1,busybox*}/copyright

printf '%s\n' root:x:0:0::/:/bin/sh memcache:x:11211:11211::/:/bin/false \
    nobody:x:65534:65534::/:/bin/false >"$root/etc/passwd"
printf '%s\n' root:x:0: memcache:x:11211: nogroup:x:65534: >"$root/etc/group"
install -d -m 1777 "$root/tmp"
# A new volume takes its owner from here.
install -d -o 11211 -g 11211 "$root/data"
