#!/usr/bin/env bash
# The fuzz targets and the comparison are packages of their own, which nothing else compiles.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

install_packages g++
for package in fuzz tools/compare; do
    step cargo fmt --check --manifest-path "$package/Cargo.toml"
    step cargo clippy --all-targets --all-features --keep-going --manifest-path "$package/Cargo.toml" -- -D warnings
done
