# Each target installs what it needs; see ci/install.sh.

TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
export PATH := $(TARGET)/toolchain:$(PATH):$(HOME)/.cargo/bin
RELEASE := $(TARGET)/release
FLASHRIG := $(RELEASE)/flashrig
SCRIPTS := .ci/run $(shell find ci cli images -name '*.sh')
BUILD := cargo build --release --locked
TEST := cargo test --workspace --locked --profile checks
SIDE_BY_SIDE := $(MAKE) --jobs --no-print-directory

.PHONY: build fetcher images demo test test-all ready-to-test test-programs lint bench package fuzz soak

build:
	ci/install.sh run
	$(BUILD)

fetcher:
	ci/install.sh run
	$(BUILD) --bin flashrig-fetch

images:
	nice $(RELEASE)/flashrig-fetch

# The guest is downloaded and built while flashrig is compiled.
demo: fetcher
	$(SIDE_BY_SIDE) build images
	ci/demo.sh $(FLASHRIG)

# Long checks are in modules named `long`. `make test ONLY=power` runs the tests with that in their name.
test: ready-to-test
	FLASHRIG_BINARY=$(FLASHRIG) $(TEST) --no-fail-fast -- --skip long:: $(ONLY)

test-all: ready-to-test
	FLASHRIG_BINARY=$(FLASHRIG) $(TEST) --no-fail-fast -- $(ONLY)

ready-to-test:
	ci/install.sh test
	$(MAKE) --no-print-directory fetcher
	$(SIDE_BY_SIDE) build images test-programs

test-programs: lint
	$(TEST) --no-run

lint:
	ci/install.sh test
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked --profile checks -- -D warnings
	shellcheck $(SCRIPTS)

# `make bench ONLY="guest idle"` runs a part.
bench: build
	cargo bench --locked --package flashrig --bench targets -- $(ONLY)

# Prints the path of a .deb.
package: build
	ci/package.sh $(FLASHRIG) $(TARGET)/package

# `make fuzz TIME=60 ONLY=state` runs a part, for so many seconds.
fuzz:
	ci/install.sh run
	ci/fuzz.sh $(or $(TIME),600) $(ONLY)

soak: build
	FLASHRIG_BINARY=$(FLASHRIG) FLASHRIG_SOAK_SECONDS=$(or $(TIME),1200) \
		$(TEST) --test host -- --nocapture soak::nothing
