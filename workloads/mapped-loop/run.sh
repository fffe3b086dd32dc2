#!/bin/bash
# Prints a checksum of all passes.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

./walk loop noise 8
