# Each target installs what it needs; see ci/install.sh.

export PATH := $(PATH):$(HOME)/.cargo/bin
FLASHRIG := $(abspath $(or $(CARGO_TARGET_DIR),target))/release/flashrig
SCRIPTS := .ci/run $(shell find ci cli images -name '*.sh')
TEST := cargo test --workspace --locked --profile checks

.PHONY: build demo test test-programs lint bench package fuzz soak

build:
	ci/install.sh run
	cargo build --release --locked

demo: build
	$(FLASHRIG) run --timeout 5m --capacity 1GiB --precondition steady -- \
		fio --name=demo --filename=/dev/nvme0n1 --direct=1 --ioengine=libaio --iodepth=16 \
		--rw=randrw --rwmixread=70 --bs=4k --runtime=5 --time_based

# The release build ends on one core, so the rest is built beside it.
test:
	ci/install.sh test
	$(MAKE) --jobs --no-print-directory build test-programs
	FLASHRIG_BINARY=$(FLASHRIG) $(TEST) --no-fail-fast

test-programs: lint
	nice $(TEST) --no-run

lint:
	ci/install.sh test
	cargo fmt --all --check
	nice cargo clippy --workspace --all-targets --locked -- -D warnings
	shellcheck $(SCRIPTS)

# `make bench ONLY="guest idle"` runs a part.
bench: build
	cargo bench --locked --package flashrig --bench targets -- $(ONLY)

# Prints the path of a .deb.
package: build
	ci/package.sh $(FLASHRIG) $(dir $(FLASHRIG))../package

# `make fuzz TIME=60 ONLY=state` runs a part, for so many seconds.
fuzz:
	ci/install.sh run
	ci/fuzz.sh $(or $(TIME),600) $(ONLY)

soak: build
	FLASHRIG_BINARY=$(FLASHRIG) FLASHRIG_SOAK_SECONDS=$(or $(TIME),1200) \
		$(TEST) --test host -- --nocapture soak::nothing
