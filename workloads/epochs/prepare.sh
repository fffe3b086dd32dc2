#!/bin/bash
# Makes 64 MiB of samples of 8 to 56 KiB, in twenty classes.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

python3 "$WORKLOADS/epochs/samples.py" make samples "$(scaled 2048)"
