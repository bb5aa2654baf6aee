# shellcheck shell=bash source-path=SCRIPTDIR
# Builds the guest's kernel, initramfs and root disk. Arguments: extra Debian packages.

. ./extract.sh

# What it takes to mount the root disk and talk to the host.
boot_modules=(virtio_pci virtio_scsi sd_mod crc32c_generic ext4 virtio_console)
# Loaded in most runs, so not worth decompressing under emulation each time.
common_modules=(nvme nvme-tcp virtio_blk 9p 9pnet_virtio configfs crc32c_intel)

# Runs one of the guest's own programs on the host, which therefore need not have it.
guest() {
    local lib=$tree/usr/lib/x86_64-linux-gnu program=$1
    shift
    "$lib/ld-linux-x86-64.so.2" --library-path "$lib" "$tree/usr/$program" "$@"
}

# Prints the files of the given modules and of their dependencies, in loading order.
module_files() {
    # shellcheck disable=SC2016 # $0 belongs to awk
    guest sbin/modprobe -C /dev/null -d "$tree" -S "$release" -a --show-depends "$@" |
        sed -n 's/^insmod \(.*\.ko\(\.xz\)\?\) *$/\1/p' | guest bin/mawk '!seen[$0]++'
}

# Decompresses modules, and those that they need. It does without depmod's tables, which take seconds
# to make and must name the files as they end up.
decompress_modules() {
    local name file needs
    for name in "$@"; do
        file=$(grep -E "/${name//[-_]/[-_]}\.ko$" "$modules/modules.order") || continue
        [[ -e $modules/$file.xz ]] || continue
        guest bin/xz -d "$modules/$file.xz"
        IFS=, read -ra needs < <(guest sbin/modinfo -F depends "$modules/$file")
        decompress_modules "${needs[@]}"
    done
}

# Makes the links (awk, cc, which...) that the packages' scripts register as alternatives.
link_alternatives() {
    local deb link target
    for deb in "$debs"/*.deb; do
        dpkg-deb --info "$deb" postinst 2>/dev/null || true
    done | sed -e ':a' -e '/\\$/{N;s/\\\n/ /;ba}' | tr -d "\"'" |
        sed -nE 's/.*--install\s+(\/[^ $]+)\s+\S+\s+(\/[^ $]+)\s+(-?[0-9]+).*/\3 \1 \2/p' |
        sort -rn | while read -r _ link target; do
        # A link's directory may itself be a link, which must not lead out to the host.
        if [[ -e $tree$target && ! -L $tree$link && ! -e $tree$link &&
            $(realpath -m "$tree$link") == "$(realpath "$tree")"/* && -d $tree${link%/*} ]]; then
            ln -s "$target" "$tree$link"
        fi
    done
}

read -ra packages <<<"$(sed 's/#.*//' packages | tr '\n' ' ') $*"
fetch trixie "${packages[@]}"
extract man info locale

echo "I: configuring the system"
for dir in bin sbin lib lib64; do
    # A few packages still ship files outside /usr.
    if [[ -d $tree/$dir && ! -L $tree/$dir ]]; then
        cp -a "$tree/$dir/." "$tree/usr/$dir/"
        rm -r "${tree:?}/$dir"
    fi
    ln -sfn "usr/$dir" "$tree/$dir"
done
kernel=$(printf '%s\n' "$tree"/boot/vmlinuz-* | sort -V | tail -n 1)
release=${kernel##*/vmlinuz-}
modules=$tree/usr/lib/modules/$release
decompress_modules "${boot_modules[@]}" "${common_modules[@]}"
guest sbin/depmod -b "$tree" "$release" &
depmod=$!

link_alternatives
# What a module for this kernel is built against.
dpkg-deb --show "$debs"/linux-image-[0-9]*.deb | sed s/image/headers/ >out/headers
mkdir -p "$tree"/{dev,proc,sys,run,tmp,root,mnt,opt,share,var/tmp,usr/local/{bin,sbin,lib}}
rm -rf "$tree"/var/{run,lock}
chmod 1777 "$tree"/{tmp,var/tmp}
ln -s /run "$tree/var/run"
ln -s /run/lock "$tree/var/lock"
ln -sf /proc/self/mounts "$tree/etc/mtab"
cp "$tree/usr/share/base-passwd/passwd.master" "$tree/etc/passwd"
cp "$tree/usr/share/base-passwd/group.master" "$tree/etc/group"
cp "$tree/usr/share/base-files/profile" "$tree/etc/profile"
cp "$tree/usr/share/libc-bin/nsswitch.conf" "$tree/etc/nsswitch.conf"
echo flashrig >"$tree/etc/hostname"
printf '127.0.0.1 localhost flashrig\n::1 localhost\n' >"$tree/etc/hosts"
mkdir -p "$tree/etc/nvme"
host_id=f1a54219-0000-4000-8000-000000000001
echo "$host_id" >"$tree/etc/nvme/hostid"
echo "nqn.2014-08.org.nvmexpress:uuid:$host_id" >"$tree/etc/nvme/hostnqn"
install -D "$tree/usr/bin/cat" "$tree/usr/lib/flashrig/relay"
"$tree/usr/sbin/ldconfig" -r "$tree"

echo "I: preparing the kernel"
# QEMU can enter the bare ELF kernel, which saves decompressing it under emulation. The boot
# protocol's header says where it is; its last four bytes are a length, not compressed data.
field() { od -An -tu"$2" -j"$1" -N"$2" "$kernel"; }
dd if="$kernel" of=payload bs=1M iflag=skip_bytes,count_bytes status=none \
    skip=$((($(field 497 1) + 1) * 512 + $(field 584 4))) count=$(($(field 588 4) - 4))
guest bin/zstd -dcq payload >out/kernel

wait "$depmod"
mkdir -p initramfs/{bin,dev,proc,sys,root,modules}
cp "$tree/usr/bin/busybox" initramfs/bin/
number=10
module_files "${boot_modules[@]}" | while read -r file; do
    cp "$file" "initramfs/modules/$((number++))-${file##*/}"
done
(cd initramfs && find . | bin/busybox cpio -o -H newc -R 0:0) >out/initramfs

echo "I: writing the root disk"
# The file is sparse, so the 4 GiB of free space cost nothing. Going through tar makes root the
# owner of every file.
read -r used_mib _ < <(du -sm "$tree")
tar -C "$tree" --format=gnu --owner=0 --group=0 --numeric-owner -cf root.tar .
MKE2FS_CONFIG=$tree/etc/mke2fs.conf guest sbin/mke2fs -q -t ext4 -L flashrig-root -m 0 \
    -O ^has_journal,^metadata_csum,^metadata_csum_seed,^orphan_file,uninit_bg -d root.tar \
    out/root.img "$((used_mib + 4096))M"
