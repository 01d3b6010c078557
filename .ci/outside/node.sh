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
if ! command -v promtool >/dev/null && [ ! -x target/prometheus/usr/bin/promtool ]; then
    # Installing the package would start a server, so it is only unpacked.
    mkdir -p target/prometheus
    as_root apt-get update -qq
    (cd target/prometheus && apt-get download -qq prometheus && dpkg-deb -x prometheus_*.deb .)
fi
PATH=$PATH:$PWD/target/prometheus/usr/bin
start_zookeeper
step cargo test --locked --all-features --test node -- --ignored
