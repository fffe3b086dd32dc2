#!/bin/bash
# SQLite maps the whole database, and reads none of it.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

queries=".read \"$WORKLOADS/tpch/queries.sql\""
sqlite3 -bail tpch.db "pragma mmap_size = $((2000 * MIB))" "$queries" "$queries"
