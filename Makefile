CARGO ?= cargo

# `make` puts the library beside `pcc`, so `pcc` need not carry one.
export PCC_EMBED := 0

.PHONY: all test demo

all:
	$(CARGO) build --release

# `cargo test` builds no cdylib, so the library comes first.
test: all
	$(CARGO) test --workspace

demo: all
	workloads/demo.sh
