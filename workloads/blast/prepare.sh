#!/bin/bash
# Makes a database of 840 million bases, which is 200 MiB.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

export BLAST_USAGE_REPORT=false
python3 "$WORKLOADS/blast/genome.py" "$(scaled 8400)" |
    makeblastdb -dbtype nucl -title genome -out genome -blastdb_version 4 >/dev/null
