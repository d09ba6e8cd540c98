# Each target installs what it needs on Debian. The lab needs root, so it runs under sudo.

BUILD_PACKAGES := build-essential clang protobuf-compiler libprotobuf-dev
LAB_PACKAGES := qemu-system-x86 busybox-static tcpdump iproute2 ethtool dhcpcd-base e2fsprogs
PEER_PACKAGES := dpdk-dev openvswitch-switch-dpdk apache2-bin iperf3 bird2 openoverlayrouter
TEST_PACKAGES := $(PEER_PACKAGES) curl tshark shellcheck etcd-server libvirt-daemon \
    libvirt-daemon-driver-qemu libvirt-clients prometheus graphviz iputils-ping traceroute strace \
    frr bgpdump python3-os-ken flake8 mypy debootstrap xz-utils nftables \
    libelf-dev zlib1g-dev pkg-config m4

export PATH := $(HOME)/.cargo/bin:$(PATH)
# A first build is quicker without it.
export CARGO_INCREMENTAL ?= 0
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
TARGET := $(or $(CARGO_TARGET_DIR),target)
SEGUE := $(TARGET)/release/segue
CARGO_TEST := cargo test --locked --workspace --features segue/lab-tests --no-fail-fast \
    $(if $(SUDO),--config "target.'cfg(unix)'.runner = 'sudo --preserve-env=SEGUE_PACKAGE'")
PYTHON := examples/*.py features/*/lab/*.py
SEED := 1
SECONDS := 600

.PHONY: build demo test scenarios lint soak bench report fuzz deb

build:
	@scripts/set-up.sh $(BUILD_PACKAGES) $(LAB_PACKAGES)
	cargo build --locked --release --package segue

demo: build
	$(SUDO) $(SEGUE) demo

# Both runs of clippy give the dependencies the same features, so those are checked once.
lint:
	@scripts/set-up.sh $(BUILD_PACKAGES) $(LAB_PACKAGES) $(TEST_PACKAGES)
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --features segue-fuzz/fuzzer,segue/lab-tests -- --deny warnings
	cargo clippy --locked --workspace --all-targets --no-default-features --features segue-fuzz/fuzzer,segue-host/lab-tests,segue/xsk -- --deny warnings
	shellcheck .ci/run scripts/*.sh packaging/*.sh fuzz/*.sh lab/src/*/*.sh cli/tests/lab/*.sh
	flake8 --max-line-length=100 $(PYTHON)
	mypy --disallow-untyped-defs --ignore-missing-imports --cache-dir=$(TARGET)/mypy $(PYTHON)

# A test's tier is the module that it is in: ci, soak, or neither.
test: lint
	$(CARGO_TEST) -- --skip ci:: --skip soak::

scenarios:
	@scripts/set-up.sh $(BUILD_PACKAGES) $(LAB_PACKAGES) $(TEST_PACKAGES)
	$(CARGO_TEST) --test lab -- ci::

soak: deb
	@scripts/set-up.sh $(TEST_PACKAGES)
	SEGUE_PACKAGE="$$(ls -t $(abspath $(TARGET))/debian/*.deb | head -n 1)" $(CARGO_TEST) -- soak::
	$(SUDO) $(SEGUE) lab run vm --moves 100
	$(SUDO) $(SEGUE) lab run router-table
	$(SUDO) $(SEGUE) lab run shuttle --moves 1000
	$(SUDO) $(SEGUE) lab run faults --moves 90 --seed $(SEED)

# BENCH takes the options of `segue lab bench`.
bench: build
	@scripts/set-up.sh $(PEER_PACKAGES)
	$(SUDO) $(SEGUE) lab bench $(BENCH)

# REPORT takes the options of `segue lab report`.
report: build
	@scripts/set-up.sh $(PEER_PACKAGES)
	$(SUDO) $(SEGUE) lab report --output $(TARGET)/report $(REPORT)

fuzz:
	@scripts/set-up.sh $(BUILD_PACKAGES) iproute2
	fuzz/run.sh $(SECONDS)

deb: build
	@packaging/deb.sh $(SEGUE) $(TARGET)/debian $(LAB_PACKAGES)
