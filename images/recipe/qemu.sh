# shellcheck shell=bash source-path=SCRIPTDIR
# Fetches QEMU from trixie-backports, with every library that it needs.

. ./extract.sh

# Backports come from whichever mirror mmdebstrap chose for trixie itself.
# shellcheck disable=SC2016 # $1 belongs to the hook
extract --include=qemu-system-x86,qemu-system-common,qemu-system-data,qemu-utils,seabios \
    --aptopt='APT::Default-Release "trixie-backports"' \
    --setup-hook='sed -i "/ trixie main/{p;s// trixie-backports main/}" "$1/etc/apt/sources.list"'

rm -rf "$tree"/usr/share/{doc,man,locale}
mv "$tree/usr" out/usr
