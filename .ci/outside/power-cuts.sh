#!/usr/bin/env bash
# A few real power cuts, on those of ext4 and XFS that this kernel can mount from a file.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

install_packages e2fsprogs xfsprogs
# Builds the command as the tests have it, so that nothing is compiled twice.
cargo test --locked --all-features --no-run
for filesystem in ext4 xfs; do
    if [ -e /dev/loop-control ] && { grep -qw "$filesystem" /proc/filesystems || as_root modprobe "$filesystem"; }; then
        step as_root timeout 900 tools/power-cuts.sh target/debug/galop 12 "$filesystem"
    else
        echo "skipped: this kernel cannot mount $filesystem from a file"
    fi
done
