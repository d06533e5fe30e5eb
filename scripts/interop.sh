#!/usr/bin/env bash
# Installs real clients, memcached, twemproxy and Postgres on Debian, and tests against them.
# Arguments go to pytest, as in: scripts/interop.sh -k php
set -euo pipefail
cd "$(dirname "$0")/.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
PATH=$PATH:/usr/sbin

packages=(
    libmemcached-tools libspymemcached-java memcached ncat netcat-openbsd netcat-traditional
    libsasl2-modules nginx-light nutcracker openssl php-cli php-memcached postgresql prometheus
    python3-cryptography python3-django python3-pylibmc python3-pymemcache python3-pytest ruby
    ruby-dalli systemd
)
command -v javac >/dev/null || packages+=(default-jdk-headless)
command -v npm >/dev/null || packages+=(npm)
scripts/install-packages.sh "${packages[@]}"
[ -d "$target/node/node_modules/memjs" ] || npm install --silent --prefix "$target/node" memjs@1.3.2

cargo test --quiet --all-features --test external --no-run
cargo build --quiet --all-features
# Debian's Python, which sees Debian's modules.
EBBCACHE_PROGRAMS=$target/debug NODE_PATH=$target/node/node_modules \
    exec /usr/bin/python3 -B -m pytest -q -p no:cacheprovider tests/interop "$@"
