#!/bin/bash
# Runs real programs with and without pcc, under a memory limit that their data does not fit in.
# Where no limit can be set, it shows the policies `pcc` and `lru` in a cache that is too small.
#
#   workloads/demo.sh [LIBPCC_SO]    the `pcc` command must be beside the library
here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=workloads/lib.sh
. "$here/lib.sh"
export LC_ALL=C

DATA_MIB=84
PASSES=6
ROW='%-22s %-7s %7s %11s %11s %8s\n'

# The first of these folders that we can write to and that is on a disk, as pcc requires.
disk_folder() {
    local folder
    for folder in "${PCC_BENCH_DATA:-}" "$here/../target" /var/tmp "${HOME:-}" /tmp; do
        [[ -d $folder && -w $folder ]] || continue
        case $(stat --file-system --format %T "$folder") in
            tmpfs | ramfs | nfs* | fuse* | v9fs | cifs | smb*) ;;
            *) realpath "$folder" && return ;;
        esac
    done
    fail "found no writable folder on a local disk; name one in PCC_BENCH_DATA"
}

# Headers, documents and libraries of this machine.
copy_system_files() {
    mkdir files
    { find /usr/include /usr/share /usr/lib -type f -readable -size +32k -size -4096k \
        -printf '%s\t%p\n' 2> /dev/null || true; } |
        first_mib "$DATA_MIB" | cut -c 2- | tar -C / -cf - -T - | tee files.tar | tar -C files -xf -
}

grep_tree() {
    local word
    for word in include return license error static version; do
        grep -rc "$word" files || (($? == 1))
    done
}

checksum_archive() {
    for _ in $(seq "$PASSES"); do
        cksum files.tar
    done
}

# against_kernel TITLE JOB
against_kernel() {
    printf '\n== %s\n' "$1"
    PASSES=$PASSES "$pcc" compare --rounds 1 --memory "${limit_mib}M" -- \
        bash -ec "$(declare -f "$2"); $2" | tee outcome
    grep -q 'output was the same' outcome || fail "$1 printed something else under pcc"
    grep -q 'less from disk' outcome || fail "pcc read no less than the kernel for $1; try pcc doctor"
}

# against_lru TITLE JOB FILE...: runs JOB plainly, then from cold under each policy.
against_lru() {
    local title=$1 job=$2 policy started milliseconds report
    local -A hit_mib
    "$job" > expected
    for policy in lru pcc; do
        mkdir "$segments/$policy"
        report=$segments/$policy/report
        evict "${@:3}"
        started=$(date +%s%3N)
        PCC_SPILL=off preloaded "$library" "$segments/$policy" "$policy" "${cache_mib}M" "$job" > actual
        milliseconds=$(($(date +%s%3N) - started))
        cmp -s expected actual || fail "$1 printed something else under $policy"
        [[ -s $report ]] || fail "the cache saw no read of $1 in $PWD"
        hit_mib[$policy]=$(($(report_total hit_bytes "$report") / MIB))
        # shellcheck disable=SC2059 # ROW is a format
        printf "$ROW" "$title" "$policy" "$(hit_percent "$report")%" "${hit_mib[$policy]} MiB" \
            "$(($(report_total disk_bytes "$report") / MIB)) MiB" "$milliseconds ms"
        rm -r "${segments:?}/$policy"
        title=
    done
    ((hit_mib[pcc] > hit_mib[lru])) || fail "pcc did no better than lru for $1; try pcc doctor"
}

library=$(find_library "${1:-}")
pcc=$(dirname "$library")/pcc
[[ -x $pcc ]] || fail "$pcc does not exist: run make first"
parent=$(disk_folder)
trap 'rm -rf "${work:-}" "${segments:-}"' EXIT
work=$(mktemp -d "$parent/pcc-demo.XXXXXX")
segments=$(mktemp -d /dev/shm/pcc-demo.XXXXXX)
cd "$work"

copy_system_files
# pcc keeps nothing of a file that changed within the last second.
sleep 1
mapfile -d '' files < <(find files -type f -print0)
data_mib=$(($(stat --format %s files.tar) / MIB))
((data_mib >= 32)) || fail "found only $data_mib MiB of files under /usr to read"
limit_mib=$((data_mib * 3 / 4))
cache_mib=$((data_mib * 2 / 3))
echo "Each program reads $data_mib MiB (${#files[@]} files from /usr) $PASSES times."

if "$pcc" compare --rounds 1 --memory "${limit_mib}M" -- cksum "${files[0]}" > /dev/null 2> refusal; then
    echo "It may use $limit_mib MiB of memory, with the kernel's page cache alone and then with pcc."
    against_kernel 'grep -r' grep_tree
    against_kernel 'cksum (stdio)' checksum_archive
    echo
    echo "The kernel evicts each page just before its next use. pcc recognises the loop by the"
    echo "call stack that reads it, and keeps the part that fits."
    echo "Try your own: $pcc compare --memory SIZE -- COMMAND"
    exit
fi

grep -q 'cannot set a memory limit' refusal || fail "$(cat refusal)"
echo "No memory limit can be set here, so this shows the policies only, in a cache of $cache_mib MiB."
echo "It is no comparison with the kernel, which would keep all of the data and read it once."
echo
# shellcheck disable=SC2059 # ROW is a format
printf "$ROW" program policy hits 'from cache' 'from disk' time
against_lru 'grep -r' grep_tree "${files[@]}"
against_lru 'cksum (stdio)' checksum_archive files.tar
echo
echo "Every output matched a run without pcc. LRU evicts each block just before its next use;"
echo "pcc recognises the loop by the call stack that reads it, and keeps the part that fits."
echo "To compare with the kernel, run this as root or in a systemd session on cgroup version 2."
