#!/bin/bash
# Writes a file in which every block holds its own offset.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

fio --name=fill --filename=blocks --size="$(scaled 56)M" --rw=write --bs=4k \
    --verify=pattern --verify_pattern=%o --do_verify=0 --verify_state_save=0
