#!/bin/bash
# Configures a build outside the source tree and lists the objects to make.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

make -s -C "$LINUX" O="$PWD/build" defconfig
make -s -C build -j "$(nproc)" prepare
# Objects that every configuration of these folders has.
for folder in ipc mm kernel fs; do
    awk -v folder="$folder" '
        /^obj-(y|\$\(CONFIG_SYSVIPC\))/ { listing = 1 }
        listing { for (i = 1; i <= NF; i++) if ($i ~ /^[a-z_-]+\.o$/) print folder "/" $i }
        !/\\$/ { listing = 0 }' "$LINUX/$folder/Makefile"
done | awk -v count="$(scaled 4)" 'NR <= count' > objects
