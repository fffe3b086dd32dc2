#!/bin/bash
# Prints fio's error number and the KiB that it read. A wrong block fails the run.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

fio --name=random --filename=blocks --readonly --rw=randread --bs=4k --ioengine=psync \
    --io_size=$((2 * $(stat -c %s blocks))) --norandommap --randseed=1 --invalidate=0 \
    --verify=pattern --verify_pattern=%o --verify_fatal=1 --verify_state_save=0 \
    --minimal | cut -d ';' -f 5,6
