#!/usr/bin/env bash
# What the CI scripts share.

step() {
    printf '\n==> %s\n' "$*"
    "$@"
}

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Installs those of the named Debian packages that are missing.
install_packages() {
    local package missing=()
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    if [ "${#missing[@]}" -gt 0 ]; then
        as_root apt-get update -qq
        as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}"
    fi
}

install_promtool() {
    if ! command -v promtool >/dev/null && [ ! -x target/prometheus/usr/bin/promtool ]; then
        # Installing the package would start a server, so it is only unpacked.
        mkdir -p target/prometheus
        as_root apt-get update -qq
        (cd target/prometheus && apt-get download -qq prometheus && dpkg-deb -x prometheus_*.deb .)
    fi
    PATH=$PATH:$PWD/target/prometheus/usr/bin
}
