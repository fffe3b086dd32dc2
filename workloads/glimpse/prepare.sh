#!/bin/bash
# Builds glimpse's default index, which tells it which groups of files to search.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

copy_linux_sources "$(scaled 64)" source
mkdir index
glimpseindex -H "$PWD/index" "$PWD/source"
