#!/bin/sh
# Measures pcc against the kernel's page cache. See `./bench.sh --help` and docs/performance.md.
set -eu
if ! python3 -c 'import tomllib' 2>/dev/null; then
    echo "bench.sh: needs python3, version 3.11 or later" >&2
    exit 2
fi
PYTHONPATH="$(cd "$(dirname "$0")" && pwd)/workloads" exec python3 -B -P -m harness "$@"
