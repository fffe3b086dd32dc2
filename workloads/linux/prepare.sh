#!/bin/bash
# Unpacks Debian's Linux source.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

tar -xf /usr/src/linux-source-6.1.tar.xz --strip-components=1 --exclude=Documentation/devicetree
