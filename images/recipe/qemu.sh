# shellcheck shell=bash source-path=SCRIPTDIR
# Fetches QEMU from trixie-backports, with every library that it needs.

. ./extract.sh

fetch "trixie-backports trixie" qemu-system-x86 qemu-system-common qemu-system-data qemu-utils seabios
extract doc man locale
mv "$tree/usr" out/usr
