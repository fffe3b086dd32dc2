#!/bin/bash
# The build prints nothing: its output is the objects.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

sed 's|^|build/|' objects | xargs sha256sum
