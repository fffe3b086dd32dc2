#!/bin/sh
# Puts a build's files in place, or takes them away. The Makefile sets the variables.
set -eu
umask 022

bin=${DESTDIR:-}$BINDIR lib=${DESTDIR:-}$LIBDIR data=${DESTDIR:-}$DATADIR
documents=$data/doc/pcc

# Each line is what `pcc generate` prints, and where that goes.
generated() {
    echo man man/man1/pcc.1
    echo bash bash-completion/completions/pcc
    echo zsh zsh/site-functions/_pcc
    echo fish fish/vendor_completions.d/pcc.fish
}

case $1 in
install)
    if [ ! -f "$BUILT/pcc" ] || [ ! -f "$BUILT/libpcc.so" ]; then
        echo "nothing is built yet: run make first" >&2
        exit 1
    fi
    # `install` unlinks the old file, so programs that have the old library loaded keep it.
    install -D -m 755 "$BUILT/pcc" "$bin/pcc"
    install -D -m 644 "$BUILT/libpcc.so" "$lib/libpcc.so"
    install -D -m 644 -t "$documents" LICENSE-* docs/*.md
    find docs -name '*.svg' -o -name '*.png' | while read -r picture; do
        install -D -m 644 "$picture" "$documents/${picture#docs/}"
    done
    generated | while read -r what path; do
        mkdir -p "$(dirname "$data/$path")"
        "$BUILT/pcc" generate "$what" >"$data/$path"
    done
    ;;
uninstall)
    rm -f "$bin/pcc" "$lib/libpcc.so"
    rm -rf "$documents"
    generated | while read -r _ path; do rm -f "$data/$path"; done
    ;;
*)
    echo "usage: make install, or make uninstall" >&2
    exit 2
    ;;
esac

# LD_PRELOAD=libpcc.so finds /usr/local/lib only through the loader's cache.
if [ -z "${DESTDIR:-}" ] && [ "$(id -u)" = 0 ]; then
    PATH=$PATH:/sbin:/usr/sbin ldconfig
fi
