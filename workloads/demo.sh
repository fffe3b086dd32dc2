#!/bin/bash
# Runs real programs under the preload, `pcc` beside `lru`, with a cache smaller than their data.
#
#   workloads/demo.sh [LIBPCC_SO]
here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=workloads/lib.sh
. "$here/lib.sh"
export LC_ALL=C

DATA_MIB=48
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
        sha256sum files.tar
    done
}

# compare TITLE JOB FILE...: runs JOB plainly, then from cold under each policy.
compare() {
    local title=$1 job=$2 policy started milliseconds report
    local -A hit_mib
    "$job" > expected
    for policy in lru pcc; do
        mkdir "$segments/$policy"
        report=$segments/$policy/report
        evict "${@:3}"
        started=$(date +%s%3N)
        preloaded "$library" "$segments/$policy" "$policy" "${cache_mib}M" "$job" > actual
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
cache_mib=$((data_mib * 2 / 3))
((cache_mib >= 4)) || fail "found only $data_mib MiB of files under /usr to read"

echo "Each program reads $data_mib MiB (${#files[@]} files from /usr) $PASSES times, through a cache of $cache_mib MiB."
echo
# shellcheck disable=SC2059 # ROW is a format
printf "$ROW" program policy hits 'from cache' 'from disk' time
compare 'grep -r' grep_tree "${files[@]}"
compare 'sha256sum (stdio)' checksum_archive files.tar
echo
echo "Every output matched a run without pcc. LRU evicts each block just before its next use;"
echo "pcc recognises the loop by the call stack that reads it, and keeps the part that fits."
echo "Try your own: target/release/pcc run -- COMMAND"
