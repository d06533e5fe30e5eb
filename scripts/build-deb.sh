#!/usr/bin/env bash
# Builds target/debian/ebbcache_VERSION_ARCH.deb. Usage: scripts/build-deb.sh [PROGRAMS]
# PROGRAMS is a folder with the three programs, to package instead of a new release build.
# DEBFULLNAME and DEBEMAIL name the maintainer. The list of files is in Cargo.toml.
set -euo pipefail
programs=${1:+$(realpath "$1")}
cd "$(dirname "$0")/.."
stage=target/debian-stage
tools=$PWD/target/tools

scripts/install-packages.sh dpkg-dev
cargo install --quiet --locked --debug --root "$tools" cargo-deb@3.8.0 \
    --no-default-features --features gzip
if [ -z "$programs" ]; then
    cargo build --locked --release --bins --target-dir target
    programs=target/release
fi

rm -rf "$stage" target/debian
mkdir -p "$stage"/{bin,man,bash,zsh,fish}
for name in ebbcache ebbcache-cli ebbcache-bench; do
    program=$stage/bin/$name
    strip --remove-section=.comment -o "$program" "$programs/$name"
    "$program" --generate man | gzip -9n >"$stage/man/$name.1.gz"
    "$program" --generate bash >"$stage/bash/$name"
    "$program" --generate zsh >"$stage/zsh/_$name"
    "$program" --generate fish >"$stage/fish/$name.fish"
done
scripts/notices.sh "$stage/notices"

read -r _ version _ < <("$stage/bin/ebbcache" --version)
maintainer="${DEBFULLNAME:-The ebbcache contributors} <${DEBEMAIL:-maintainers@ebbcache.example}>"
cat >"$stage/changelog" <<END
ebbcache ($version-1) unstable; urgency=medium

  * Package version $version.

 -- $maintainer  $(date --rfc-email --utc --date "@${SOURCE_DATE_EPOCH:-$(date +%s)}")
END
"$tools/bin/cargo-deb" --locked --no-build --no-strip --compress-system \
    --maintainer "$maintainer" --output target/debian/
