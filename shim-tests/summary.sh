#!/bin/bash
# Runs a `cargo test` command, and ends with one line of totals.
#
#   shim-tests/summary.sh cargo test --workspace --no-fail-fast
set -uo pipefail

log=$(mktemp)
trap 'rm -f "$log"' EXIT
"$@" 2>&1 | tee "$log"
status=$?

# To cargo, a test that lacks something has passed. It says "skipped NAME: reason", maybe more than once.
awk -v status="$status" '
    /^running [0-9]+ tests?$/ { unfinished++; program++ }
    /^test result: / { unfinished--; passed += $4; failed += $6; skipped += $8 }
    match($0, /skipped [A-Za-z0-9_:]+: /) && !seen[program, substr($0, RSTART, RLENGTH)]++ { skipped++; passed-- }
    END {
        # A test program that crashed or was not built gives no totals.
        failed += unfinished
        if (status != 0 && failed == 0) failed = 1
        printf "%d passed, %d failed, %d skipped\n", passed, failed, skipped
    }' "$log"
exit "$status"
