#!/bin/bash
# SQLite's own cache keeps its default size, 2 MB.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

queries=".read \"$WORKLOADS/tpch/queries.sql\""
sqlite3 -bail tpch.db "$queries" "$queries"
