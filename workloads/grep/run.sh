#!/bin/bash
# Each search reads every file.
# shellcheck source=workloads/lib.sh
. "$(dirname "$0")/../lib.sh"

for word in jiffies_64 kmem_cache_create nr_threads vfs_read schedule_timeout init_user_ns; do
    grep -rn "$word" source
done
