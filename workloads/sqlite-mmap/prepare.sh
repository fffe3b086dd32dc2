#!/bin/bash
# Loads the TPC-H tables.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

"$WORKLOADS/sqlite/prepare.sh"
