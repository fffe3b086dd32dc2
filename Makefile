CARGO ?= cargo

.PHONY: all test demo

all:
	$(CARGO) build --release

# `cargo test` builds no cdylib, so the library comes first.
test: all
	$(CARGO) test --workspace

demo: all
	workloads/demo.sh
