#!/bin/bash
# Runs the tests of host programs in a root with Debian 13's glibc, compiler and tools. Needs root.
# The root is kept in $PCC_GUEST_CACHE (default ~/.cache/pcc-guest).
set -euo pipefail
# shellcheck source=shim-tests/guest/test-programs.sh
. "$(dirname "$0")/test-programs.sh"
PATH=$PATH:/usr/sbin
suite=trixie
cache=${PCC_GUEST_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/pcc-guest}
root=$cache/$suite

fail() {
    echo "other-glibc.sh: $*" >&2
    exit 2
}

# Unpacking is enough for these tests, and takes a third of the time of installing.
make_root() {
    command -v debootstrap >/dev/null || fail "debootstrap is missing"
    mkdir -p "$cache"
    draft=$(mktemp -d "$cache/$suite.XXXXXX")
    trap 'rm -rf --one-file-system "$draft"' EXIT
    debootstrap --download-only --variant=minbase \
        --include=g++,libc6-dev,libeatmydata1,libjemalloc2,libtcmalloc-minimal4t64 \
        $suite "$draft" >"$draft/log" || fail "debootstrap failed: $(tail -n 3 "$draft/log")"
    printf '%s\0' "$draft"/var/cache/apt/archives/*.deb |
        xargs -0 -P "$(nproc)" -I{} dpkg-deb --extract {} "$draft"
    rm -r "$draft/var/cache/apt"
    ln -s gcc "$draft/usr/bin/cc"
    ln -s g++ "$draft/usr/bin/c++"
    chmod 755 "$draft"
    mv -T "$draft" "$root"
}

# In a mount namespace of its own. The probes are compiled anew, against the root's headers.
run_tests() {
    local folder test status=0
    for folder in /proc /sys /dev "$repository" "$target"; do
        mkdir -p "$root$folder"
        mount --rbind "$folder" "$root$folder"
    done
    mkdir -p "$target/shim-tests/$suite"
    mount --bind "$target/shim-tests/$suite" "$root$target/shim-tests"
    chroot "$root" getconf GNU_LIBC_VERSION
    for test; do
        # These need programs that the root lacks.
        chroot "$root" env -i PATH=/usr/bin CI=true "$test" --quiet --test-threads 16 \
            --skip valgrind --skip musl --skip 32_bit --skip man_formats --skip linkage:: \
            --skip lock_on_itself || status=1
    done
    return $status
}

if [[ ${1:-} == --inside ]]; then
    run_tests "${@:2}"
    exit
fi
((EUID == 0)) || fail "it needs root, for chroot and a mount namespace"
[[ -d $root ]] || make_root
build_tests calls coherence control_flow faults hosts neighbours signatures transfers writers
"$repository/shim-tests/summary.sh" unshare --mount "$0" --inside "${program[@]}"
