#!/bin/bash
# Looks for symbols (0), definitions (1) and callers (3). Each query scans the index.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

for query in 0:jiffies_64 1:task_struct 3:kmem_cache_create 0:nr_threads \
    1:vfs_read 3:schedule_timeout 0:init_user_ns 3:submit_bio; do
    cscope -d -f cscope.out -L "-${query%:*}" "${query#*:}"
done
