# Each target installs what it needs on Debian. The lab needs root, so it runs under sudo.

BUILD_PACKAGES := build-essential clang protobuf-compiler libprotobuf-dev
LAB_PACKAGES := qemu-system-x86 busybox-static tcpdump iproute2 ethtool dhcpcd-base
PEER_PACKAGES := dpdk-dev openvswitch-switch-dpdk
TEST_PACKAGES := $(PEER_PACKAGES) curl tshark shellcheck etcd-server libvirt-daemon \
    libvirt-daemon-driver-qemu libvirt-clients prometheus graphviz iputils-ping traceroute

export PATH := $(PATH):$(HOME)/.cargo/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
SEGUE := $(or $(CARGO_TARGET_DIR),target)/release/segue

.PHONY: build demo test lint soak bench

build:
	@scripts/set-up.sh $(BUILD_PACKAGES) $(LAB_PACKAGES)
	cargo build --locked --release --package segue

demo: build
	$(SUDO) $(SEGUE) demo

lint:
	@scripts/set-up.sh $(BUILD_PACKAGES) $(LAB_PACKAGES) $(TEST_PACKAGES)
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- --deny warnings
	shellcheck .ci/run scripts/*.sh lab/src/guest/*.sh

test: lint
	cargo test --locked --workspace --no-fail-fast \
	    $(if $(SUDO),--config "target.'cfg(unix)'.runner = 'sudo'")

soak: build
	$(SUDO) $(SEGUE) lab run vm --moves 100

# BENCH takes the options of `segue lab bench`.
bench: build
	@scripts/set-up.sh $(PEER_PACKAGES)
	$(SUDO) $(SEGUE) lab bench $(BENCH)
