#!/bin/sh
# Packs a build into dist/: a tarball that works wherever it is unpacked, and a .deb.
set -eu
umask 022

version=$("$BUILT/pcc" --version | cut -d' ' -f2)
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p dist

# stage ROOT PREFIX LIBDIR
stage() {
    DESTDIR=$1 BINDIR=$2/bin LIBDIR=$3 DATADIR=$2/share packaging/install.sh install
    strip --strip-unneeded "$1$2/bin/pcc" "$1$3/libpcc.so"
}

name=pcc-$version-x86_64-linux-gnu
stage "$work/$name" "" /lib
tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" \
    -czf "dist/$name.tar.gz" "$name"
echo "dist/$name.tar.gz"

if ! command -v dpkg-deb >/dev/null; then
    echo "no .deb was made: dpkg-deb is not installed" >&2
    exit
fi
root=$work/deb
share=$root/usr/share
stage "$root" /usr /usr/lib/x86_64-linux-gnu
gzip -9n "$share/man/man1/pcc.1"
mv "$share/zsh/site-functions" "$share/zsh/vendor-completions"
install -D -m 644 LICENSE-MIT "$share/doc/pcc-cache/copyright"
glibc=$(readelf --version-info "$BUILT/pcc" "$BUILT/libpcc.so" |
    sed -n 's/.*Name: GLIBC_\([0-9.]*\) .*/\1/p' | sort -V | tail -1)
size=$(du -sk "$root" | cut -f1)
mkdir "$root/DEBIAN"
echo 'activate-noawait ldconfig' >"$root/DEBIAN/triggers"
# Debian's own package named pcc is the Portable C Compiler, which also has /usr/bin/pcc.
cat >"$root/DEBIAN/control" <<EOF
Package: pcc-cache
Version: $version
Architecture: amd64
Maintainer: The pcc contributors
Installed-Size: $size
Depends: libc6 (>= $glibc), libgcc-s1
Conflicts: pcc
Section: utils
Priority: optional
Description: fewer disk reads for jobs that outgrow their memory
 Any dynamically linked program gains pcc by LD_PRELOAD=libpcc.so, or under
 "pcc run". It learns how each call site reads, and steers the kernel's page
 cache to keep the blocks that will be read again.
EOF
deb=dist/pcc-cache_${version}_amd64.deb
dpkg-deb --root-owner-group -Zgzip --build "$root" "$deb" >/dev/null
echo "$deb"
