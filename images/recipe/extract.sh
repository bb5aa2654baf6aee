# shellcheck shell=bash
# Shared by the recipes. Each runs in an empty scratch directory, as any user, and leaves its
# product in ./out. Lines that start with "I: " are shown to the user as progress.

set -euo pipefail
umask 022
export LC_ALL=C TMPDIR=$PWD
tree=$PWD/tree
mkdir out

# extract [MMDEBSTRAP OPTION]...: unpacks Debian packages into $tree, from trixie unless $suite
# is set. No maintainer script runs, which is why this needs neither root nor user namespaces and
# cannot touch the host.
extract() {
    mmdebstrap --mode=chrootless --skip=check/chrootless --variant=extract --format=directory \
        --architectures=amd64 --aptopt='Acquire::Retries "3"' \
        --aptopt='APT::Cmd::Pattern-Only "true"' "$@" \
        -- "${suite:-trixie}" "$tree" ${FLASHRIG_MIRROR:+"$FLASHRIG_MIRROR"}
}
