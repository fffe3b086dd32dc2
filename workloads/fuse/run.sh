#!/bin/bash
# Mounts the shards in a namespace of its own, and prints their checksums six times. The daemon runs
# within the same limit, without pcc.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

if [[ $# -eq 0 ]]; then
    exec unshare --map-current-user --keep-caps --mount "$0" inside
fi
LD_PRELOAD='' bindfs -f --no-allow-other store mounted &
daemon=$!
trap 'kill "$daemon"; wait "$daemon" || true' EXIT
until [[ -e mounted/shard-1 ]]; do
    kill -0 "$daemon"
    sleep 0.01
done
for _ in 1 2 3 4 5 6; do
    cksum mounted/*
done
