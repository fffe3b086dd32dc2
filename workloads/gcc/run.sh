#!/bin/bash
# One job at a time, so that the peak of memory is the same in every run.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

xargs make -s -C build < objects
