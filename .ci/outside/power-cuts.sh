#!/usr/bin/env bash
# A few real power cuts, on ext4 and XFS mounted from a file.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

install_packages e2fsprogs xfsprogs
# Builds the command as the tests have it, so that nothing is compiled twice.
cargo test --locked --all-features --no-run
for filesystem in ext4 xfs; do
    step as_root timeout 900 tools/power-cuts.sh target/debug/galop 12 "$filesystem"
done
