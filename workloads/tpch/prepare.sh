#!/bin/bash
# Generates the TPC-H tables, without the delimiter that ends each line.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

tpchgen-cli --quiet --scale-factor "$(awk -v scale="$SCALE" 'BEGIN { print 0.05 * scale }')"
sed -i 's/|$//' ./*.tbl
