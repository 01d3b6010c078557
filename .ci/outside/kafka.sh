#!/usr/bin/env bash
# The broker with real Kafka clients, also through kills and power cuts.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

install_packages kcat python3-venv openssl e2fsprogs xfsprogs
install_promtool
python=target/kafka-clients
[ -x "$python/bin/pip" ] || python3 -m venv "$python"
"$python/bin/pip" install --quiet --requirement tests/kafka/requirements.txt
step "$python/bin/ruff" check --no-cache --line-length 110 tests/kafka
step "$python/bin/ruff" format --no-cache --line-length 110 --check tests/kafka

# Builds the command as the tests have it, so that nothing is compiled twice.
cargo test --locked --all-features --no-run
step as_root env GALOP=target/debug/galop PATH="$PATH" timeout 900 \
    "$python/bin/python" -B -m pytest -q -p no:cacheprovider -W ignore::DeprecationWarning tests/kafka
