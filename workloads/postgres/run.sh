#!/bin/bash
# Starts the server, runs the queries twice in one session, and stops it.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

# shellcheck source=workloads/postgres/server.sh
. "$WORKLOADS/postgres/server.sh"

queries=$WORKLOADS/tpch/queries.sql
start_server
sql --file "$queries" --file "$queries"
