#!/bin/bash
# Checks eight cscope queries over an index of about 200 MB, with a cache of half its size:
# `pcc` hits, `lru` does not, and neither leaves the index in the kernel's page cache.
#
#   workloads/cscope/full-size.sh [LIBPCC_SO]
here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=workloads/lib.sh
. "$here/../lib.sh"

# check WHAT VALUE CONDITION: prints a line, and remembers a miss.
check() {
    local verdict=ok
    if [[ $2 == - ]] || ! awk "BEGIN { exit !($2 $3) }"; then
        verdict=FAILED
        status=1
    fi
    printf '%-42s %6s%%  (wanted %s)  %s\n' "$1" "$2" "$3" "$verdict"
}

library=$(find_library "${1:-}")
folder=$("$here/../../bench.sh" --prepare --workloads cscope --scale 3)
cd "$folder"
segments=$(mktemp -d /dev/shm/pcc-cscope.XXXXXX)
trap 'rm -rf "$segments"' EXIT

index_bytes=$(stat --format %s cscope.out)
echo "index: $((index_bytes / MIB)) MiB; cache: $((index_bytes / 2 / MIB)) MiB"
expected=$("$here/run.sh" | sha256sum)
status=0
for wanted in 'pcc >= 38' 'lru < 5'; do
    policy=${wanted%% *}
    mkdir "$segments/$policy"
    touch "$segments/$policy/report"
    evict cscope.out
    actual=$(preloaded "$library" "$segments/$policy" "$policy" "$((index_bytes / 2048))K" \
        "$here/run.sh" | sha256sum)
    [[ $actual == "$expected" ]] || fail "cscope printed something else under $policy"
    resident=$(fincore --bytes --noheadings --output RES cscope.out)
    check "$policy: hits" "$(hit_percent "$segments/$policy/report")" "${wanted#* }"
    check "$policy: index in the page cache afterwards" \
        "$(awk "BEGIN { printf \"%.2f\", 100 * $resident / $index_bytes }")" '< 1'
    rm -r "${segments:?}/$policy"
done
exit "$status"
