#!/usr/bin/env bash
# The node against Debian's ZooKeeper, on loopback, and with key stores made by Java's keytool.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=.ci/lib.sh
source .ci/lib.sh
# shellcheck source=.ci/zookeeper.sh
source .ci/zookeeper.sh

start_zookeeper
step cargo test --locked --all-features --test node -- --ignored
