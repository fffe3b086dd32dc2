#!/bin/bash
# Prints a checksum for each epoch.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

python3 "$WORKLOADS/epochs/samples.py" train samples 6
