# shellcheck shell=bash source-path=SCRIPTDIR
# Fetches Debian 12's own QEMU, with every library that it needs.

. ./extract.sh

suite=bookworm extract --include=qemu-system-x86,qemu-system-common,qemu-system-data,seabios

# This release still has libraries outside /usr, its loader among them.
cp -a "$tree/lib/x86_64-linux-gnu" "$tree/usr/lib/"
rm -rf "$tree"/usr/share/{doc,man,locale}
mv "$tree/usr" out/usr
