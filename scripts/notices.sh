#!/usr/bin/env bash
# Gathers the licences of what is linked into the programs. Usage: scripts/notices.sh FOLDER
set -euo pipefail
mkdir -p "$1"
notices=$(realpath "$1")
cd "$(dirname "$0")/.."
host=$(rustc -vV | sed -n 's/^host: //p')
folders=$(cargo metadata --locked --format-version 1 --filter-platform "$host" |
    grep -oP '"manifest_path":"\K[^"]+(?=/Cargo.toml")')

cargo tree --locked --edges normal,no-proc-macro --prefix none --format '{p} {l}' | tail -n +2 |
    sed 's/ (\*)$//' | sort -u | while read -r name version licence; do
    folder=$(grep -F "/$name-${version#v}" <<<"$folders")
    files=$(find "$folder" -type f -regextype egrep \
        -iregex '.*/((un)?licen[cs]e|copying|copyright|notice)[^/.]*(\.md|\.txt|\.0)?' | sort)
    [ -n "$files" ] || { echo "$0: $name has no licence file" >&2; exit 1; }
    while read -r file; do
        printf '\n==== %s %s (%s): %s\n\n' "$name" "$version" "$licence" "${file#"$folder"/}"
        cat "$file"
    done <<<"$files"
done | gzip -9n >"$notices/crates.txt.gz"

# A toolchain that is not from rustup may keep it elsewhere.
library=$(rustc --print sysroot)/share/doc/rust/COPYRIGHT-library.html
if [ -e "$library" ]; then
    gzip -9n <"$library" >"$notices/rust-library.html.gz"
else
    echo "$0: warning: without $library, the standard library's notices are left out" >&2
fi
