#!/busybox sh
# shellcheck shell=dash
# The guest's first process: mounts what boot.sh provides, runs the command, and ends the guest.
set -e
/busybox mkdir -p /early /proc /sys /dev /tmp /var/tmp /run /scratch
/busybox --install -s /early
export PATH=/early
chmod 755 /
chmod 1777 /tmp /var/tmp
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
mkdir /dev/shm
mount -t tmpfs tmpfs /dev/shm
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
mount -t cgroup2 cgroup2 /sys/fs/cgroup
echo +memory +io >/sys/fs/cgroup/cgroup.subtree_control
ip link set lo up

for module in /first-modules/*; do insmod "$module"; done
rm -r /first-modules
number=0
while read -r folder; do
    mkdir -p "$folder"
    mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 "share$number" "$folder"
    number=$((number + 1))
done </shares
for folder in bin sbin lib lib64; do ln -s "usr/$folder" "/$folder"; done

# The kernel and the command load further modules through this.
mkdir /local
printf '#!/bin/sh\nexec /usr/sbin/modprobe --dirname /kernel "$@"\n' >/local/modprobe
chmod +x /local/modprobe
echo /local/modprobe >/proc/sys/kernel/modprobe
/local/modprobe --all virtio_blk crc32c_generic ext4
mount -t ext4 /dev/vda /scratch
chmod 1777 /scratch

cd /scratch
stty -F /dev/ttyS1 raw
status=0
env -i PATH="/local:$(cat /tools):/usr/bin:/usr/sbin" HOME=/tmp \
    /bin/bash /command </dev/null >/dev/ttyS1 2>&1 || status=$?
# Setting a port's mode waits for its output to drain.
stty -F /dev/ttyS1 raw
echo $status >/dev/ttyS2
stty -F /dev/ttyS2 raw
reboot -f
