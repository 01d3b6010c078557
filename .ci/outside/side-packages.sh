#!/usr/bin/env bash
# The fuzz targets and the comparison are packages of their own, which nothing else compiles.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=.ci/lib.sh
source .ci/lib.sh

install_packages g++ python3-venv
python=target/python-tools
[ -x "$python/bin/mypy" ] || { python3 -m venv "$python" && "$python/bin/pip" install --quiet ruff mypy; }
step "$python/bin/ruff" check --no-cache --line-length 110 tools/compare/client.py
step "$python/bin/ruff" format --no-cache --line-length 110 --check tools/compare/client.py
step "$python/bin/mypy" --strict --cache-dir "$python/cache" tools/compare/client.py

for package in fuzz tools/compare; do
    step cargo fmt --check --manifest-path "$package/Cargo.toml"
    step cargo clippy --all-targets --all-features --keep-going --manifest-path "$package/Cargo.toml" -- -D warnings
done
