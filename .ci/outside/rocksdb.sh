#!/usr/bin/env bash
# Real RocksDB reads and replays the block logs that galop writes.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

install_packages rocksdb-tools
step cargo test --locked --all-features --test logs -- --ignored real_rocksdb
