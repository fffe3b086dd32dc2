#!/bin/bash
# Builds the index.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

linux_sources "$(scaled 88)" > cscope.files
index=$PWD
cd "$LINUX"
cscope -b -k -i "$index/cscope.files" -f "$index/cscope.out"
