#!/bin/bash
# Makes shards of 4 MiB, as an object store would hold them.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

mkdir store mounted
for number in $(seq "$(scaled 16)"); do
    head -c $((4 * MIB)) /dev/urandom >"store/shard-$number"
done
