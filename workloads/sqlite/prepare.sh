#!/bin/bash
# Loads the TPC-H tables.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

{
    cat "$WORKLOADS/tpch/tables.sql"
    for table in "$TPCH"/*.tbl; do
        echo ".import \"$table\" $(basename "$table" .tbl)"
    done
    echo "analyze; vacuum;"
} | sqlite3 -bail tpch.db
