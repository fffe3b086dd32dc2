#!/bin/bash
# Prints a checksum of the words that it looked up.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

./walk random noise 20
