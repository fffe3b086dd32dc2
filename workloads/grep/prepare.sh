#!/bin/bash
# Copies the tree to search.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

copy_linux_sources "$(scaled 64)" source
