#!/usr/bin/env bash
# The node against Debian's ZooKeeper, on loopback, with keys made by Java's keytool and by openssl, and
# with Prometheus's check of its metrics.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=.ci/lib.sh
source .ci/lib.sh
# shellcheck source=.ci/zookeeper.sh
source .ci/zookeeper.sh

install_packages openssl
install_promtool
start_zookeeper
step cargo test --locked --all-features --test node -- --ignored
