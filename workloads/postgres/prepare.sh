#!/bin/bash
# Creates a cluster and loads the TPC-H tables.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

# shellcheck source=workloads/postgres/server.sh
. "$WORKLOADS/postgres/server.sh"

initdb --no-sync --auth=trust --username="$PGUSER" cluster
cat >> cluster/postgresql.conf <<'SETTINGS'
listen_addresses = ''
shared_buffers = 8MB
# The same work in every run, in one backend.
autovacuum = off
jit = off
max_parallel_workers_per_gather = 0
# Leaves nothing in /dev/shm if a run is killed.
dynamic_shared_memory_type = mmap
SETTINGS
start_server
sql --file "$WORKLOADS/tpch/tables.sql"
for table in "$TPCH"/*.tbl; do
    name=$(basename "$table" .tbl)
    sql --command "copy $name from stdin (delimiter '|')" < "$table"
done
# Frozen, or the first queries would write hint bits to every page.
sql --command 'vacuum (freeze, analyze)'
