#!/bin/bash
# Each query reads the index, then the files that may hold its word.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

for word in mutex timeout overflow kmalloc unlikely atomic; do
    glimpse -y -h -H "$PWD/index" "$word"
done
