#!/bin/sh
# Installs those of the named Debian packages that are missing, and Rust if there is none that is new enough.
set -eu

has_rust() {
    wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$(dirname "$0")/../Cargo.toml")
    found=$(cargo --version 2>/dev/null | cut -d ' ' -f 2)
    dpkg --compare-versions "${found:-0}" ge "$wanted"
}

has_rust || set -- "$@" curl ca-certificates
missing=
for package in "$@"; do
    status=$(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>/dev/null || true)
    [ "$status" = installed ] || missing="$missing $package"
done

# The lab finds its guest kernel in apt's lists, so they are needed even if nothing is missing.
if [ -n "$missing" ] || ! apt-cache show linux-image-cloud-amd64 >/dev/null 2>&1; then
    echo "Installing:$missing" >&2
    sudo=
    [ "$(id -u)" = 0 ] || sudo=sudo
    $sudo apt-get update -qq
    # shellcheck disable=SC2086 # One word for each package.
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends $missing >/dev/null
fi

if ! has_rust && command -v rustup >/dev/null; then
    echo "Segue needs Rust $wanted, and this is ${found:-none}; run: rustup update stable" >&2
    exit 1
elif ! has_rust; then
    echo "Installing Rust with rustup" >&2
    curl --proto '=https' --silent --show-error --fail https://sh.rustup.rs |
        RUSTUP_INIT_SKIP_PATH_CHECK=yes sh -s -- -y --no-modify-path
fi
