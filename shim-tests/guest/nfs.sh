#!/bin/bash
# Tests NFS against the kernel's server on the loopback. Needs Debian's nfs-kernel-server, and a build.
# `make nfs` runs it in a guest.
set -euo pipefail
[[ $PWD == /scratch && -e /command ]] || { echo "nfs.sh: run it through boot.sh" >&2; exit 2; }
built=$(dirname "$0")/../../target/release
export PCC_REPORT=off

# expect WHAT CONDITION
expect() {
    echo "$1"
    (($2)) || { echo "nfs.sh: that is wrong" >&2; exit 1; }
}
with() { LD_PRELOAD=$built/libpcc.so "$@"; }
forget() { dd if="$1" iflag=nocache count=0 status=none; }
count() { awk '$1 == "io" { print $2 }' /proc/net/rpc/nfsd; }
# served COMMAND...: prints how many MiB the server sent for it, and leaves its output in a file.
served() {
    local before
    before=$(count)
    "$@" >output
    echo $((($(count) - before) >> 20))
}
confined() (
    echo "$BASHPID" >/sys/fs/cgroup/job/cgroup.procs
    "$@"
)

mkdir -p export far /var/lib/nfs/v4recovery /sys/fs/cgroup/job
touch /var/lib/nfs/{etab,rmtab}
echo 48M >/sys/fs/cgroup/job/memory.max
head -c 64M /dev/urandom >export/large
head -c 4M /dev/urandom >export/small
sync
modprobe nfsd
mount -t nfsd nfsd /proc/fs/nfsd
exportfs -i -o rw,fsid=0,no_root_squash,no_subtree_check 127.0.0.1:/scratch/export
rpc.mountd --no-nfs-version 3
rpc.nfsd --no-nfs-version 3 --host 127.0.0.1 --grace-time 10 2
mount -t nfs4 -o actimeo=100 127.0.0.1:/ far

large=(far/large{,,,,})
alone=$(served confined cksum "${large[@]}")
mv output expected
forget far/large
steered=$(served confined with cksum "${large[@]}")
cmp output expected
expect "five passes over 64 MiB in 48: $alone MiB without pcc, $steered with nothing set" \
    "steered * 100 <= alone * 75"
"$built/pcc" drop >/dev/null

export PCC_FILESYSTEMS=nfs PCC_SIZE=16M
total=0
for _ in 1 2 3 4 5; do
    forget far/small
    total=$((total + $(served with cksum far/small)))
    [[ $(cut -d' ' -f1,2 output) == "$(cksum <export/small)" ]]
done
expect "five passes over 4 MiB that the kernel forgets: $total MiB with PCC_FILESYSTEMS=nfs" "total == 4"

head -c 4M /dev/urandom | dd of=export/small conv=notrunc status=none
[[ $(with cksum <far/small) == "$(cksum <export/small)" ]]
echo "a change on the server is seen at the next open"
"$built/pcc" doctor --data far | grep 'is on NFS'
