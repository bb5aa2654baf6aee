# shellcheck shell=bash
# The caller sets RANDOM_FILES to that script, and gives it SEEDS and a number of OPERATIONS.
drives=(/dev/ng0n1 /dev/nvme1n1)
riofs() { flashrig riofs "$@"; }
random_files() { (mkdir -p "$1" && cd "$1" && perl -e "$RANDOM_FILES" "${@:2}"); }

# fails STATUS TEXT COMMAND...
fails() {
    local status=0
    "${@:3}" 2>error || status=$?
    ((status == $1)) && grep -q -- "$2" error && return
    echo "${*:3} gave $status: $(<error)" >&2
    return 1
}

mkfs.ext4 -q /dev/nvme0n1
fails 2 force riofs mkfs "${drives[@]}"
fails 2 'no part of a volume' riofs mount /dev/ng0n1 /mnt
e2fsck -fn /dev/nvme0n1 >&2
riofs mkfs --force "${drives[@]}"
fails 2 force riofs mkfs "${drives[@]}"
fails 2 'give a directory' riofs mount "${drives[@]}"
riofs mount "${drives[@]}" /mnt
fails 2 'mounted on /mnt' riofs mkfs --force /dev/nvme0n1
empty=$(stat -f -c %f /mnt)

# Applications. They are checked again after a new mount, when no cache has their files.
verified --directory=/mnt --size=4m --bsrange=512-64k --fsync=16
verified --directory=/mnt --filename=mapped --size=1m --direct=0 --ioengine=mmap
sqlite3 /mnt/sql 'create table t(k integer primary key, v); create index i on t(v);
    insert into t select value, randomblob(200) from generate_series(1, 2000);
    delete from t where k % 4 = 0; vacuum; pragma journal_mode = wal; update t set v = k where k < 99' >&2
db_bench --db=/mnt/rocks --benchmarks=fillsync --writes=50 --threads=4 >&2
db_bench --db=/mnt/rocks --benchmarks=fillseq,compact --num=2000 --write_buffer_size=70000 >&2
tar -C /usr -cf tree.tar lib/x86_64-linux-gnu/perl-base sbin/{e2fsck,fsck.ext4} share/terminfo
tar -C /mnt -xf tree.tar
for seed in $SEEDS; do
    random_files "/root/$seed" "$seed" "$OPERATIONS" >"expected$seed"
    random_files "/mnt/$seed" "$seed" "$OPERATIONS" | diff "expected$seed" - >&2
done
truncate -s 1T /mnt/sparse
printf 0123456789 | dd of=/mnt/sparse bs=1M seek=5000 conv=notrunc status=none
fallocate --punch-hole --offset $((5000 * 2 ** 20)) --length 4 /mnt/sparse
mkfifo /mnt/fifo
mkdir /mnt/many
(cd /mnt/many && touch {1..500})
fails 1 'Permission denied' setpriv --reuid 1 touch /mnt/other

umount /mnt
riofs check "${drives[@]}" | grep '^clean' >&2
riofs mount --order sync "${drives[1]}" "${drives[0]}" /mnt
verified --directory=/mnt --size=4m --bsrange=512-64k --verify_only
expect $'ok\n1500' sqlite3 /mnt/sql 'pragma integrity_check; select count(*) from t'
db_bench --db=/mnt/rocks --benchmarks=readrandom --use_existing_db --num=2000 --reads=500 2>&1 |
    grep '(500 of 500 found)' >&2
tar -C /mnt -df tree.tar
for seed in $SEEDS; do random_files "/mnt/$seed" 0 0 | diff <(grep ^= "expected$seed") - >&2; done
cp /mnt/sparse copy
expect '8 1099511627776' stat -c '%b %s' /mnt/sparse
cmp -n 10 copy <(printf '\0\0\0\0%s' 456789) 5000M
[[ -p /mnt/fifo ]]
expect 500 bash -c 'ls /mnt/many | wc -l'
find /mnt -mindepth 1 -delete

# A full volume, whose one file stays open without a name.
echo first >/mnt/full
fails 1 'No space left' dd if=/dev/zero of=/mnt/full bs=1M oflag=append conv=notrunc,fsync
exec 3</mnt/full
rm /mnt/full
expect 0 stat -f -c %f /mnt
expect first head -n 1 <&3
exec 3<&-
expect "$empty" stat -f -c %f /mnt
umount /mnt

# The server dies under SQLite. The commits that were reported while it lived are there.
riofs mount "${drives[@]}" /mnt
server=$(pgrep -nf 'riofs mount')
sqlite3 /mnt/sql 'pragma journal_mode = wal; create table t(k)' >&2
: >committed
seq -f 'insert into t values(%g); select max(k) from t;' 99999 | stdbuf -oL sqlite3 -bail /mnt/sql >committed &
until (($(wc -l <committed) >= 30)); do sleep 0.05; done
kill -KILL "$server"
wait $! || true
umount /mnt
riofs check --json "${drives[@]}" | jq -e '.replayed >= 30' >&2
riofs mount "${drives[@]}" /mnt
expect $'ok\n1' sqlite3 /mnt/sql "pragma integrity_check; select count(*) >= $(wc -l <committed) from t"

# A signal unmounts in order.
echo unsynced >/mnt/last
kill "$(pgrep -nf 'riofs mount')"
while grep -q riofs /proc/mounts; do sleep 0.05; done
riofs mount "${drives[@]}" /mnt
expect unsynced cat /mnt/last

# The host looks for this file after the guest has ended.
find /mnt -mindepth 1 -delete
head -c 12288 /dev/urandom >/mnt/left
no_kernel_warnings
