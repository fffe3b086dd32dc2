#!/bin/bash
# Runs the coherence, steering and memory tests, and bench.sh, under Debian's 6.1 and 6.12 with
# cgroup v2. The short form tries each kernel, LRU and filesystem, but not in every combination.
set -euo pipefail
# shellcheck source=shim-tests/guest/test-programs.sh
. "$(dirname "$0")/test-programs.sh"
here=$repository/shim-tests/guest
library=$target/release/libpcc.so
filesystems=(ext4 xfs btrfs overlayfs)

# A guest is planned as a script with one line for each check.
plans=$(mktemp -d /var/tmp/pcc-kernels.XXXXXX)
trap 'rm -rf "$plans"' EXIT
guests=()

# guest KERNEL RAM: the following checks run in a new guest.
guest() {
    plan=$plans/${#guests[@]}
    guests+=("$plan $1 $2")
    "$here/boot.sh" --fetch "$1"
}

# check LABEL MGLRU FILESYSTEM COMMAND...
check() {
    printf '%q ' check "$@" >>"$plan"
    echo >>"$plan"
}

# loop MGLRU FILESYSTEM LIMIT [VARIABLE=VALUE...]
loop() { check "loop, limit ${*:3}" "$1" "$2" loop-gains "$library" "${@:3}"; }

# tests MGLRU FILESYSTEM NAME [ARGUMENT...]
tests() { check "$3" "$1" "$2" shim-test "${program[$3]}" "${@:4}"; }

bench() { check bench.sh "$1" ext4 bench-works "$repository"; }

plan_short() {
    guest 6.1 256M
    loop on overlayfs max
    loop off ext4 none
    tests off xfs coherence --test-threads 8 _is_seen_at_the_next_ a_read_past_the_end
    tests on ext4 memory a_long_read
    guest 6.12 256M
    loop on ext4 parent
    tests on overlayfs steering a_neighbours_file
    tests off btrfs writers --test-threads 8 stores_through an_outsiders_rewrite a_direct_write
    bench off
}

plan_full() {
    local kernel mglru filesystem
    for kernel in 6.1 6.12; do
        for filesystem in "${filesystems[@]}"; do
            guest $kernel 768M
            tests on "$filesystem" coherence --test-threads 8
            tests off "$filesystem" writers --test-threads 8
            for mglru in on off; do loop $mglru "$filesystem" max; done
        done
        for mglru in on off; do
            guest $kernel 768M
            tests $mglru ext4 memory --test-threads 1
            tests $mglru ext4 steering --test-threads 1
            loop $mglru ext4 high
            loop $mglru ext4 parent
            # As under a seccomp filter that nobody has tried.
            loop $mglru overlayfs max PCC_SYSCALLS=basic
        done
        guest $kernel 256M
        for mglru in on off; do loop $mglru ext4 none; done
        bench on
    done
}

case $* in
    '') build_tests coherence memory steering writers && plan_full ;;
    --short) build_tests coherence memory steering writers && plan_short ;;
    *) echo "usage: $0 [--short]" >&2 && exit 2 ;;
esac

run_guest() {
    "$here/boot.sh" --ram "$3" --share "$plans" --share "$target" --share /var/lib/dpkg "$2" \
        run-checks "$1" && touch "$1.passed"
}

for words in "${guests[@]}"; do
    while (($(jobs -rp | wc -l) >= $(nproc))); do wait -n || true; done
    # shellcheck disable=SC2086
    run_guest $words &
done
wait
passed=$(find "$plans" -name '*.passed' | wc -l)
echo "$passed of ${#guests[@]} guests passed, in $SECONDS seconds"
((passed == ${#guests[@]}))
