# shellcheck shell=bash source-path=SCRIPTDIR
# Builds guest-kmod, whose sources are in this directory. Arguments: the name and version of the
# package with the guest kernel's headers, which brings the compiler that built that kernel.

out=$PWD/out
if [[ $PWD == *[!a-zA-Z0-9/._-]* ]]; then
    # Kbuild fails under a path with a space, a colon or the like.
    plain=$(mktemp -d /tmp/flashrig-hints.XXXXXX) || exit
    trap 'rm -rf "$plain"' EXIT
    cp ./* "$plain" && mkdir out && cd "$plain" || exit
fi

. ./extract.sh

release=${1#linux-headers-}
# The headers depend on the kernel itself, which is most of the download and is not needed here.
printf '%s\n' "Package: linux-image-$release" "Status: install ok installed" \
    "Architecture: amd64" "Version: $2" >"$apt/status"
fetch trixie "$1" make
extract doc man locale

echo "I: compiling the module"
# The tools need their own C library, and start each other, so each gets a script in its place.
lib=$tree/usr/lib/x86_64-linux-gnu
mkdir tools module
find "$tree"/usr/{bin/{make,x86_64-linux-gnu-*},libexec/gcc,lib/linux-kbuild-*} -type f -perm -u+x |
    while read -r program; do
        [[ $program != *.so && $(od -An -c -j1 -N3 "$program") == *E*L*F ]] || continue
        mv "$program" "$program.elf"
        # shellcheck disable=SC2016 # $0 and $@ belong to the script
        printf '#!%s\nexec %q --library-path %q --argv0 "$0" %q "$@"\n' \
            "$BASH" "$lib/ld-linux-x86-64.so.2" "$lib" "$program.elf" >"$program"
        chmod +x "$program"
    done
ln -s "$tree"/usr/bin/{make,x86_64-linux-gnu-*} tools/
# gcc looks for this name, and the host's assembler may be missing or too old.
ln -s x86_64-linux-gnu-as tools/as

headers=$tree/usr/src/$1
sed -i "s|/usr/src/|$tree&|" "$headers/Makefile"
mv Kbuild ./*.[ch] module/
# Our caller may itself run under make.
unset MAKEFLAGS MAKELEVEL MFLAGS
PATH=$PWD/tools:$PATH
make -j"$(nproc)" -C "$headers" M="$PWD/module" CONFIG_DEBUG_INFO_BTF_MODULES= modules
x86_64-linux-gnu-strip --strip-debug -o "$out/flashrig_hints.ko" module/flashrig_hints.ko
