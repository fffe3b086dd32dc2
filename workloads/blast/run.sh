#!/bin/bash
# One process for each query. Prints the matches.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

export BLAST_USAGE_REPORT=false
for query in query-*.fa; do
    blastn -db genome -query "$query" -outfmt 6
done
