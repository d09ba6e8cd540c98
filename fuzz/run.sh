#!/bin/sh
# Usage: fuzz/run.sh SECONDS [TARGET]...
# Runs libFuzzer on each target for that long, or on all. Inputs and findings stay in target/fuzz.
set -eu

# Cargo calls this script in the place of rustc, for Segue's own crates. That needs no nightly.
if [ -n "${SEGUE_INSTRUMENT:-}" ]; then
    case "$*" in *build_script*) exec "$@" ;; esac
    exec "$@" -C passes=sancov-module -C llvm-args=-sanitizer-coverage-level=3 \
        -C llvm-args=-sanitizer-coverage-inline-8bit-counters \
        -C llvm-args=-sanitizer-coverage-pc-table -C llvm-args=-sanitizer-coverage-trace-compares
fi

cd "$(dirname "$0")/.."
seconds=$1 build=${CARGO_TARGET_DIR:-target}
shift
[ $# -gt 0 ] || set -- packets messages descriptors api configuration bgp lisp tunnels openflow fpm
SEGUE_INSTRUMENT=1 RUSTC_WORKSPACE_WRAPPER=$PWD/fuzz/run.sh \
    cargo build --locked --workspace --bin fuzzer \
    --features segue-fuzz/fuzzer,libfuzzer-sys/link_libfuzzer

# Configurations name these interfaces.
network='ip link add eth0 mtu 1580 up type veth peer name eth1 && ip link set eth1 mtu 1556 up &&
    ip address add fc00:f::2/64 dev eth0 nodad && ip address add 203.0.113.1/24 dev eth1 &&
    ip address add 2001:db8:c::1/64 dev eth1 nodad && mount -t sysfs sysfs /sys'
for target; do
    corpus=$build/fuzz/$target
    mkdir -p "$corpus"
    SEGUE_TARGET=$target SEGUE_CORPUS=$corpus unshare --map-root-user --net --mount \
        sh -c "$network && exec \"\$@\"" - "$build/debug/fuzzer" "$corpus" -max_len=4096 \
        -max_total_time="$seconds" -timeout=30 -print_final_stats=1 -artifact_prefix="$corpus-"
done
