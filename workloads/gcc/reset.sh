#!/bin/bash
# Removes what the last run built.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

sed 's|^|build/|' objects | xargs rm -f
