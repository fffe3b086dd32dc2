#!/bin/bash
# Shows that the tests can fail: builds a copy of the library with one safeguard turned off at a
# time, and requires that tests which pass on the true library then fail.
set -euo pipefail
cd "$(dirname "$0")/.."
cargo=${CARGO:-cargo}
work=$(realpath -m "${CARGO_TARGET_DIR:-target}/mutants")
copy=$work/copy
trap 'rm -rf "$copy"' EXIT
rm -rf "$copy"
mkdir -p "$copy"
cp -r Cargo.toml Cargo.lock shim-tests src "$copy"

# Prints the names of the tests that fail with the copy's library. A build that fails ends the script.
failures() {
    CARGO_PROFILE_DEV_PANIC=abort RUSTFLAGS=--cap-lints=allow "$cargo" build --quiet \
        --manifest-path "$copy/Cargo.toml" --target-dir "$work/build" --package pcc-preload || exit
    "$cargo" test --quiet --package pcc-shim-tests --no-run "$@" || exit
    SHIM_TESTS_LIBRARY=$work/build/debug/libpcc.so \
        "$cargo" test --package pcc-shim-tests --no-fail-fast "$@" >"$work/log" 2>&1 || true
    grep -q "^test result:" "$work/log" || { cat "$work/log" >&2; exit 1; }
    sed -n 's/^test \(.*\) \.\.\. FAILED$/  \1/p' "$work/log"
}

# Takes a description, a file, a text that occurs once in it, its replacement, and the tests to run.
mutate() {
    local description=$1 file=$copy/$2 old=$3 new=$4 source failed
    shift 4
    if [[ $(grep -cF -- "$old" "$file") != 1 ]]; then
        echo "mutants.sh: $file must have this exactly once: $old" >&2
        exit 1
    fi
    source=$(<"$file")
    printf '%s\n' "${source/"$old"/"$new"}" >"$file"
    failed=$(failures "$@")
    printf '%s\n' "$source" >"$file"
    if [[ -z $failed ]]; then
        echo "mutants.sh: no test fails without $description" >&2
        exit 1
    fi
    printf 'Without %s, these fail:\n%s\n' "$description" "$failed"
}

freshness=(--test writers --test random_operations)
locks=(--test calls --test races)
failed=$(failures "${freshness[@]}" "${locks[@]}")
if [[ -n $failed ]]; then
    printf 'mutants.sh: these fail on the true library:\n%s\n' "$failed" >&2
    exit 1
fi

mutate 'the freshness check' src/preload/files/descriptor.rs \
    'if stamp != self.stamp {' 'if stamp.key != self.stamp.key {' "${freshness[@]}"
mutate 'the keeping of locks' src/preload/tiers/segment/source.rs \
    'return Err(Buffered::Locked);' '' "${locks[@]}"
mutate 'the wait for writers under way' src/preload/tiers/segment/writers.rs \
    '!is_busy && wait_for_writers(descriptor.file())' 'true' --test races
