#!/bin/bash
# Makes a file of noise, and the program that maps it.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

cc -O2 -o walk "$WORKLOADS/mapped-loop/walk.c"
head -c "$(($(scaled 192) * MIB))" /dev/urandom >noise
