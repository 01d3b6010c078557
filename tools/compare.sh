#!/usr/bin/env bash
# Measures galop beside the disk's floor and its peers, and writes JSON and charts to OUT.
#
#   tools/compare.sh DIR [OUT] [--waltz PORT --waltz-key UUID]
#
# DIR is on the disk to measure, and needs 12 GiB. Needs RocksDB's library (librocksdb-dev),
# redis-server, nats-server 2.10 or later, and Python 3.11 or later.
set -euo pipefail

[ $# -ge 1 ] || { echo "usage: $0 DIR [OUT] [--waltz PORT --waltz-key UUID]" >&2; exit 2; }
for program in redis-server nats-server python3; do
    command -v "$program" >/dev/null || { echo "$program is not installed" >&2; exit 2; }
done
# Older releases cannot sync before they answer.
case $(nats-server --version) in
*\ v[01].* | *\ v2.?.*) echo "nats-server is older than 2.10" >&2; exit 2 ;;
esac
root=$(realpath "$(dirname "$0")/..")
out=${2:-results}
cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$root/target"
cargo build --release --all-features --manifest-path "$root/tools/compare/Cargo.toml" --target-dir "$root/tools/compare/target"
"$root/tools/compare/target/release/log" "$1" --out "$out"
"$root/tools/compare/target/release/node" "$1" --out "$out" --galop "$root/target/release/galop" "${@:3}"
"$root/tools/compare/target/release/broker" "$1" --out "$out" --galop "$root/target/release/galop"
"$root/tools/compare/target/release/tables" "$1" --out "$out"
"$root/tools/compare/target/release/store" "$1" --out "$out"
