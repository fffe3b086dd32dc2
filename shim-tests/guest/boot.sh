#!/bin/bash
# Runs a command as root under one of Debian's kernels, in a guest without a network.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
PATH=$PATH:/usr/sbin:/sbin
# As with env and timeout, this status is the runner's own.
readonly NO_RESULT=125

fail() {
    echo "boot.sh: $*" >&2
    exit $NO_RESULT
}

usage() {
    cat >&2 <<'TEXT'
usage: boot.sh [OPTION...] KERNEL COMMAND [ARGUMENT...]
       boot.sh --fetch KERNEL

KERNEL is 6.1, 6.12, or the name of a Debian package. The command's output and status are ours;
125 means that there was no result. It starts in /scratch, an empty ext4 disk, and sees /usr, /etc
and this repository read-only, under their own paths. `on-filesystem` and `mglru` are in its PATH.

  --ram SIZE       default 768M
  --cpus N         default 1
  --seconds N      give up after this long; default 1800
  --share FOLDER   show this folder too, read-only, under its own path

Kernels are kept in $PCC_GUEST_CACHE (default ~/.cache/pcc-guest).
TEXT
    exit $NO_RESULT
}

ram=768M cpus=1 seconds=1800 only_fetch=''
shares=(/usr /etc "$(cd "$here/../.." && pwd -P)")
while [[ ${1:-} == -* ]]; do
    [[ $# -ge 2 ]] || usage
    case $1 in
        --ram) ram=$2 ;;
        --cpus) cpus=$2 ;;
        --seconds) seconds=$2 ;;
        --share) shares+=("$(cd "$2" && pwd -P)") || fail "$2 is not a folder" ;;
        --fetch) only_fetch=yes && set -- "$1" "$2" "$2" true ;;
        *) usage ;;
    esac
    shift 2
done
[[ $# -ge 2 ]] || usage
case $1 in
    6.1) package=linux-image-amd64 ;;
    6.12) package=linux-image-6.12-amd64 ;;
    linux-image-*) package=$1 ;;
    *) fail "$1 is not 6.1, 6.12 or the name of a linux-image package" ;;
esac
shift

for need in qemu-system-x86_64:qemu-system-x86 busybox:busybox-static depmod:kmod mke2fs:e2fsprogs \
    xz:xz-utils apt-get:apt; do
    command -v "${need%:*}" >/dev/null || fail "${need%:*} is missing: install Debian's ${need#*:}"
done
! ldd "$(command -v busybox)" &>/dev/null || fail "busybox is not static: install busybox-static"

cache=${PCC_GUEST_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/pcc-guest}
mkdir -p "$cache"
work=$(mktemp -d "$cache/boot.XXXXXX")
trap 'rm -rf "$work"' EXIT
trap 'fail "line $LINENO failed"' ERR

fetch_kernel() {
    local image
    # The names that follow a series depend on the package of its newest kernel.
    image=$(apt-cache depends "$package" | sed -n 's/^ *Depends: \(linux-image-.*\)/\1/p') ||
        fail "apt does not know $package: it needs Debian 12's sources, and apt-get update"
    (cd "$work" && apt-get -qq -o APT::Sandbox::User="$(id -un)" download "${image:-$package}")
    dpkg-deb --extract "$work"/*.deb "$work/kernel"
    [[ -d $work/kernel/lib ]] || ln -s usr/lib "$work/kernel/lib"
    depmod --basedir "$work/kernel" "$(ls "$work/kernel/lib/modules")"
    # Another run may have been quicker.
    mv -T "$work/kernel" "$kernel" || [[ -d $kernel ]]
}
kernel=$cache/$package
[[ -d $kernel ]] || fetch_kernel
[[ -z $only_fetch ]] || exit 0

# The first root has only what it takes to reach the shares. Other modules load from there.
root=$work/root
mkdir -p "$root/first-modules"
cp "$(command -v busybox)" "$here/init.sh" "$root"
mapfile -t modules < <(
    modprobe --dirname "$kernel" --set-version "$(ls "$kernel/lib/modules")" --show-depends \
        --all virtio_pci 9pnet_virtio 9p | awk '$1 == "insmod" && !($2 in seen) { seen[$2]; print $2 }'
)
for index in "${!modules[@]}"; do
    xz --decompress --force --stdout "${modules[index]}" >"$root/first-modules/$((10 + index))"
done
printf '%q ' "$@" >"$root/command"
printf '%s\n' "${shares[@]}" /kernel >"$root/shares"
echo "$here/bin" >"$root/tools"
(cd "$root" && find . | busybox cpio -o -H newc 2>/dev/null) >"$work/initrd"

mke2fs -q -t ext4 -b 4096 -E lazy_itable_init=0,lazy_journal_init=1 "$work/scratch" 2G >/dev/null
truncate -s 2G "$work/spare"
devices=()
for disk in scratch spare; do
    devices+=(-drive "file=${work//,/,,}/$disk,format=raw,if=virtio,cache=unsafe")
done
shares+=("$kernel")
for index in "${!shares[@]}"; do
    folder="path=${shares[index]//,/,,},mount_tag=share$index"
    devices+=(-virtfs "local,$folder,readonly=on,security_model=none,multidevs=remap")
done

# /dev/kvm may be there without a processor that can back it.
accelerators=(-accel tcg)
if [[ -w /dev/kvm ]] && grep -qwE 'vmx|svm' /proc/cpuinfo; then
    accelerators=(-accel kvm -accel tcg)
fi

# Emulated, these two features make the kernel copy and clear pages a byte at a time.
processor=max,-erms,-fsrm

# The serial ports carry the kernel's log, the command's output and its status.
timeout --foreground "$seconds" qemu-system-x86_64 "${accelerators[@]}" -cpu $processor -smp "$cpus" \
    -m "$ram" -nodefaults -display none -no-reboot "${devices[@]}" \
    -kernel "$kernel"/boot/vmlinuz-* -initrd "$work/initrd" \
    -append 'rdinit=/init.sh console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests init_on_alloc=0' \
    -serial "file:$work/log" -serial stdio -serial "file:$work/status" </dev/null || true

status=$(tr -dc 0-9 <"$work/status")
if [[ -z $status ]]; then
    tail -n 30 "$work/log" >&2
    fail "the guest ended, or ran for $seconds seconds, without a result"
fi
exit "$status"
