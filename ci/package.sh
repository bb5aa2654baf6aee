#!/bin/bash
# Usage: package.sh BINARY DIR. Makes a Debian package of a built flashrig in DIR, and prints its path.
set -euo pipefail
binary=$(realpath "$1")
mkdir -p "$2"
out=$(realpath "$2")
cd "$(dirname "$0")/.."
umask 022
tree=$(mktemp -d)
trap 'rm -rf "$tree"' EXIT
chmod 755 "$tree"

# The symbols stay in, for `run --gdb`.
install -D "$binary" "$tree/usr/bin/flashrig"
share=$tree/usr/share
"$binary" man "$share/man/man1"
gzip -9n "$share"/man/man1/*
for place in bash:bash-completion/completions/flashrig zsh:zsh/vendor-completions/_flashrig \
    fish:fish/vendor_completions.d/flashrig.fish; do
    "$binary" completions "${place%%:*}" | install -Dm644 /dev/stdin "$share/${place#*:}"
done
install -Dm644 LICENSE "$share/doc/flashrig/copyright"
cp -r --parents --no-preserve=mode README.md ARCHITECTURE.md docs qemu-patches "$share/doc/flashrig"

read -r _ version < <("$binary" --version)
architecture=$(dpkg --print-architecture)
# The newest symbol version that the binary asks for.
libc=$(grep -aoE 'GLIBC_2\.[0-9]+' "$binary" | sort -uV | tail -n 1)
read -r size _ < <(du -sk "$tree")
install -Dm644 /dev/stdin "$tree/DEBIAN/control" <<END
Package: flashrig
Version: $version
Architecture: $architecture
Maintainer: ${DEBFULLNAME:-flashrig maintainers} <${DEBEMAIL:-root@localhost}>
Installed-Size: $size
Depends: libc6 (>= ${libc#GLIBC_}), libgcc-s1, apt, mmdebstrap
Suggests: gdb
Section: devel
Priority: optional
Description: NVMe SSD emulator with a real FTL
 flashrig is an NVMe drive that runs as an ordinary process, keeps its data in
 DRAM behind an FTL and a NAND timing model, and attaches to an unmodified QEMU
 and guest kernel.
END
package=$out/flashrig_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build "$tree" "$package" >&2
echo "$package"
