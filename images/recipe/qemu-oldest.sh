# shellcheck shell=bash source-path=SCRIPTDIR
# Fetches Debian 12's own QEMU, with every library that it needs.

. ./extract.sh

fetch bookworm qemu-system-x86 qemu-system-common qemu-system-data seabios
extract doc man locale

# This release still has libraries outside /usr, its loader among them.
cp -a "$tree/lib/x86_64-linux-gnu" "$tree/usr/lib/"
mv "$tree/usr" out/usr
