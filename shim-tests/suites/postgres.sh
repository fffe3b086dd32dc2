#!/bin/sh
# pgbench and pg_amcheck on a new cluster in the current folder. Only the server gets the library,
# which is $1. The reports of pgbench's own backends go to the file `pgbench-reports` as well.
set -eu
PATH=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1):$PATH
export PGHOST="$PWD" PGUSER=test PGDATABASE=postgres

wait_for_backends() {
    while pgrep --parent "$server" --full '\[local\]' >/dev/null; do
        sleep 0.05
    done
}

initdb --data-checksums --no-sync --auth=trust --username="$PGUSER" cluster
LD_PRELOAD=$1 postgres -D cluster -k "$PGHOST" -c listen_addresses= -c shared_buffers=1MB \
    -c dynamic_shared_memory_type=mmap &
server=$!
trap 'kill -INT "$server"; wait "$server"' EXIT
until pg_isready --quiet; do
    kill -0 "$server"
    sleep 0.05
done

pgbench --initialize --quiet --scale 5
# Reads every table and index, so that a cache with room for them holds them.
pg_amcheck --install-missing --heapallindexed
wait_for_backends
before=$(wc -l <"$PCC_REPORT")
pgbench --client 4 --transactions 1000
wait_for_backends
tail -n "+$((before + 1))" "$PCC_REPORT" >pgbench-reports

pg_amcheck --heapallindexed --parent-check
# A stale page has a good checksum, but loses an update.
test "$(psql --no-psqlrc --no-align --tuples-only --command '
    select count(*) = 4000
       and sum(delta) = (select sum(abalance) from pgbench_accounts)
       and sum(delta) = (select sum(tbalance) from pgbench_tellers)
       and sum(delta) = (select sum(bbalance) from pgbench_branches)
    from pgbench_history')" = t
