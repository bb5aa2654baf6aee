# shellcheck shell=bash
# Shared by the recipes. Each runs in an empty scratch directory, as any user, and leaves its
# product in ./out. Lines that start with "I: " are shown to the user as progress.
#
# The host's apt only downloads and verifies, with a configuration and a state of its own. No
# maintainer script runs, so a recipe needs neither root nor user namespaces.

set -euo pipefail
umask 022
export LC_ALL=C TMPDIR=$PWD
tree=$PWD/tree
apt=$PWD/apt
debs=$apt/var/cache/apt/archives
mkdir -p out "$tree" "$debs/partial" "$apt/var/lib/apt/lists/partial" \
    "$apt"/etc/apt/{apt.conf.d,auth.conf.d,preferences.d,sources.list.d,trusted.gpg.d}
# What apt takes for installed. A recipe may add to it.
: >"$apt/status"

# Prints the mirror that mmdebstrap would use. The hook ends it before it fetches anything.
default_mirror() {
    # shellcheck disable=SC2016 # $1 belongs to the hook
    mmdebstrap --mode=chrootless --skip=check/chrootless --variant=extract \
        --setup-hook='cp -r "$1/etc/apt" asked; false' stable unused &>asked.log || true
    grep -rhoEm1 'https?://[^ ]+' asked/sources.list* || { cat asked.log >&2 && return 1; }
}

# borrow NAME FILE_KEY FOLDER_KEY: links the readable files of one of the host's apt settings.
borrow() {
    local file folder
    eval "$(apt-config shell file "Dir::Etc::$2/f" folder "Dir::Etc::$3/d")"
    for file in "${file:-}" ${folder:+"$folder"*}; do
        [[ ! -f $file || ! -r $file ]] || ln -sf "$file" "$apt/etc/apt/$1/"
    done
}

configure_apt() {
    # Debian's key is brought along, since an older host does not have it. The host's own keys and
    # logins serve a private mirror.
    cp debian-13.asc "$apt/etc/apt/trusted.gpg.d/"
    borrow trusted.gpg.d trusted trustedparts
    borrow auth.conf.d netrc netrcparts
    # A proxy's address may hold a password.
    install -m 600 /dev/null "$apt/apt.conf"
    apt-config dump --no-empty Acquire::{http,https,ForceIPv4,ForceIPv6} >"$apt/apt.conf"
    cat >>"$apt/apt.conf" <<END
Dir "$apt/";
Dir::State::status "$apt/status";
APT::Architecture "amd64";
APT::Architectures { "amd64"; };
APT::Cmd::Pattern-Only "true";
APT::Install-Recommends "false";
APT::Sandbox::User "$(id -un 2>/dev/null)";
APT::Update::Error-Mode "any";
Acquire::Languages "none";
Acquire::Retries "3";
END
}

# fetch "SUITE..." PACKAGE...: downloads packages and their dependencies into $debs, from the first
# suite that has them.
fetch() {
    local mirror suite
    mirror=${FLASHRIG_MIRROR:-$(default_mirror)}
    configure_apt
    for suite in $1; do
        echo "deb ${mirror%%$'\n'*} $suite main"
    done >"$apt/etc/apt/sources.list"
    echo "I: downloading the list of packages"
    APT_CONFIG=$apt/apt.conf apt-get -q update
    echo "I: downloading packages"
    APT_CONFIG=$apt/apt.conf apt-get -qy --download-only --target-release "${1%% *}" install "${@:2}"
}

# extract FOLDER...: unpacks what was fetched into $tree, without those folders of /usr/share. All
# cores decompress, and one tar writes the files, so that their order is always the same.
extract() {
    echo "I: extracting packages"
    # shellcheck disable=SC2016 # $1 belongs to sh
    (cd "$debs" && stat -c '%s %n' ./*.deb | sort -rn | cut -d' ' -f2 |
        xargs -n1 -P"$(nproc)" sh -c 'dpkg-deb --fsys-tarfile "$1" >"$1.tar"' sh)
    cat "$debs"/*.tar | tar -xi -C "$tree" --keep-directory-symlink --no-same-owner \
        --same-permissions "${@/#/--exclude=./usr/share/}"
    rm "$debs"/*.tar
}
