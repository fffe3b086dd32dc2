CARGO ?= cargo
PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
# `pcc` looks for the library in lib, lib/x86_64-linux-gnu and lib64 beside its own folder.
LIBDIR ?= $(PREFIX)/lib
DATADIR ?= $(PREFIX)/share
export BINDIR LIBDIR DATADIR DESTDIR

# `make` puts the library beside `pcc`, so `pcc` need not carry one.
export PCC_EMBED := 0
export BUILT := $(or $(CARGO_TARGET_DIR),target)/release

.PHONY: all test conformance kernels nfs other-glibc soak mutants demo docs install uninstall dist clean

all:
	$(CARGO) build --release

# `cargo test` builds no cdylib, so the library comes first.
test: all
	shim-tests/summary.sh $(CARGO) test --workspace --no-fail-fast

# Outside test suites under the preload. Their runs mostly wait, so four go at once.
conformance: all
	$(CARGO) test --package pcc-shim-tests --test conformance -- --ignored --test-threads 4

# The coherence, steering and memory tests under other kernels. KERNELS=--short takes a sample.
kernels: all
	CARGO=$(CARGO) shim-tests/guest/kernels.sh $(KERNELS)

# NFS 4 against the kernel's own server, in a guest. Needs Debian's nfs-kernel-server.
nfs: all
	shim-tests/guest/boot.sh 6.12 "$(CURDIR)/shim-tests/guest/nfs.sh"

# The tests of host programs under Debian 13's glibc. Needs root.
other-glibc: all
	CARGO=$(CARGO) shim-tests/guest/other-glibc.sh

# `make test` runs the same with 100 events.
SOAK_EVENTS ?= 1000
soak: all
	SOAK_EVENTS=$(SOAK_EVENTS) $(CARGO) test --package pcc-shim-tests --test soak

# Breaks a copy of the library on purpose, to show that the tests notice.
mutants: all
	CARGO=$(CARGO) shim-tests/mutants.sh

demo: all
	workloads/demo.sh

# Rewrites the generated parts of docs/reference.md.
docs:
	PCC_REWRITE_DOCS=1 $(CARGO) test --package pcc --bin pcc reference

# Under sudo there is seldom a cargo, and root should not own the build: run `make` first.
install: $(if $(SUDO_USER),,all)
	packaging/install.sh install

uninstall:
	packaging/install.sh uninstall

dist: all
	packaging/dist.sh

clean:
	$(CARGO) clean
	rm -rf dist
