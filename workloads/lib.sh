# shellcheck shell=bash
# Shared by the workloads' scripts. README.md lists the variables that they are given.
set -euo pipefail

MIB=$((1024 * 1024))

# scaled N: N times $SCALE, as a whole number of at least 1.
scaled() {
    awk -v n="$1" -v scale="$SCALE" 'BEGIN { printf "%.0f\n", n * scale < 1 ? 1 : n * scale }'
}

# first_mib N: of the lines "size<TAB>path" on standard input, the paths that fill N MiB.
first_mib() {
    awk -F '\t' -v room="$(($1 * MIB))" 'room > 0 { print $2; room -= $1 }'
}

# linux_sources N: the first N MiB of Linux's C files, the core before the drivers.
linux_sources() {
    local folder
    for folder in kernel mm fs net sound arch drivers; do
        find "$LINUX/$folder" -type f -name '*.[ch]' -printf "%s\t$folder/%P\n" | sort -k 2
    done | first_mib "$1"
}

# copy_linux_sources N FOLDER: a copy, so that the parts of a mix share no cached page.
copy_linux_sources() {
    mkdir "$2"
    linux_sources "$1" | tar -C "$LINUX" -cf - -T - | tar -C "$2" -xf -
}

# evict FILE...: drops these files, and nothing else, from the kernel's page cache.
evict() {
    local file
    sync -- "$@"
    for file; do
        dd if="$file" iflag=nocache count=0 status=none
    done
}

# report_total FIELD REPORT: the sum of a counter over the processes of a JSON report.
report_total() {
    awk -v field="\"$1\":" '
        at = index($0, field) { total += substr($0, at + length(field)) }
        END { printf "%.0f\n", total }' "$2"
}

# hit_percent REPORT: hits per hundred references, or a dash where there were none.
hit_percent() {
    awk -v hits="$(report_total hits "$1")" -v misses="$(report_total misses "$1")" '
        BEGIN { if (hits + misses) printf "%.1f\n", 100 * hits / (hits + misses); else print "-" }'
}

# preloaded LIBRARY SEGMENT_FOLDER POLICY SIZE COMMAND...: appends to SEGMENT_FOLDER/report.
preloaded() {
    LD_PRELOAD=$1 PCC_DIR=$2 PCC_POLICY=$3 PCC_SIZE=$4 \
        PCC_REPORT=$2/report PCC_REPORT_FORMAT=json "${@:5}"
}

fail() {
    echo "$(basename "$0"): $*" >&2
    exit 1
}

# find_library [PATH]: the absolute path of libpcc.so, by default the one that `make` builds.
find_library() {
    local library=${1:-$(dirname "${BASH_SOURCE[0]}")/../target/release/libpcc.so}
    [[ -f $library ]] || fail "$library does not exist: run make first"
    realpath "$library"
}
