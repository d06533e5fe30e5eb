#!/usr/bin/env bash
# Lays out the image's files. Usage, as root: scripts/docker/assemble.sh PROGRAMS NEW_FOLDER
set -euo pipefail
programs=$1 root=$2 here=$(dirname "$0")
bin=$root/usr/local/bin
umask 022
mkdir "$root"
mkdir -p "$bin" "$root"/{bin,etc,usr/bin,opt/bitnami/{memcached/bin,scripts/memcached}}

install --strip "$programs"/ebbcache{,-cli} "$bin"
install "$here"/{docker-entrypoint,healthcheck}.sh "$bin"
# For a command line that names it, also where that replaces the entry point.
ln -s ebbcache "$bin/memcached"
# Charts name these by their paths in Bitnami's image or in memcached's.
install "$here/run.sh" "$root"
install "$here/pgrep" "$root/usr/bin"
ln -s pgrep "$root/usr/bin/pkill"
ln -s /usr/local/bin/docker-entrypoint.sh "$root/entrypoint.sh"
ln -s /{entrypoint,run}.sh "$root/opt/bitnami/scripts/memcached"
ln -s /usr/local/bin/memcached "$root/opt/bitnami/memcached/bin"
install /bin/{bash,busybox} "$root/bin"
for applet in $(/bin/busybox --list | grep -vxE 'bash|busybox|pgrep|pkill'); do
    ln -s busybox "$root/bin/$applet"
done

# ldd fails on a busybox that is static, and so needs nothing.
{ ldd "$bin"/ebbcache{,-cli} /bin/bash; ldd /bin/busybox 2>/dev/null || true; } |
    grep -oP '\s\K/\S+(?= \(0x)' | sort -u | xargs cp --dereference --parents -t "$root"
install -D -m 644 "$here/../../LICENSE" "$root/usr/share/doc/ebbcache/copyright"
cp --dereference --parents -t "$root" /usr/share/doc/{bash,busybox*,libc6,libgcc-s1,libtinfo6}/copyright

# The user is memcache in memcached's image, and memcached in Bitnami's.
printf '%s\n' root:x:0:0::/:/bin/sh {memcache,memcached}:x:11211:11211::/:/bin/false \
    nobody:x:65534:65534::/:/bin/false >"$root/etc/passwd"
printf '%s\n' root:x:0: memcache:x:11211: nogroup:x:65534: >"$root/etc/group"
install -d -m 1777 "$root/tmp"
# A new volume takes its owner from here.
install -d -o 11211 -g 11211 "$root/data"
