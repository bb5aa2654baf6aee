//! Whether RioFS slows down in large directories and files, as a program in the guest sees it.

use crate::common::*;
use crate::{judge, median, show};

/// Prints a name and microseconds on each line. Look-ups are of names that the kernel has not
/// cached. The large file is written in full, and then broken into many extents.
const SCRIPT: &str = r#"
set -euo pipefail
flashrig riofs mkfs /dev/ng0n1
flashrig riofs mount /dev/ng0n1 /mnt
cd /mnt
mkdir small large
touch small/0 && touch large/0
perl -e 'link("small/0", "small/$_") or die for 1..99; link("large/0", "large/$_") or die for 1..99999'
dd if=/dev/zero of=small.file bs=1M count=4 status=none
dd if=/dev/zero of=large.file bs=1M count=4096 conv=fsync status=none
write() { fio --name=w --rw=randwrite --bs=4k --invalidate=0 --randrepeat=0 --output-format=json "$@"; }
write --filename=large.file --number_ios=20000 --end_fsync=1 >/dev/null
for round in {1..7}; do
    for size in small:100 large:100000; do
        echo 2 >/proc/sys/vm/drop_caches
        perl -e '
            sub now { syscall 228, 1, my $time = "\0" x 16; my ($s, $n) = unpack "qq", $time; $s * 1e6 + $n / 1e3 }
            my ($dir, $names, $round) = (split(":", $ARGV[0]), $ARGV[1]);
            chdir $dir or die;
            my @times = map { my $start = now; lstat(($_ * 997 + $round) % $names) or die; now() - $start } 1..100;
            print "lookup-$dir ", (sort { $a <=> $b } @times)[50], "\n"' $size $round
        write --filename=${size%:*}.file --number_ios=1000 --fsync=1 |
            jq -r --arg size ${size%:*} '"write-\($size) \(1e6 / .jobs[0].write.iops)"'
    done
done
"#;

pub(crate) fn scaling() {
    let (ended, _) = in_guest("--profile ram --capacity 5GiB", SCRIPT);
    let micros = |name: String| {
        median(ended.stdout.lines().filter_map(|it| it.strip_prefix(&name)?.trim().parse().ok()))
    };
    let cases = [
        ("lookup", "a look-up among 100 entries", "among 100,000"),
        ("write", "a 4 KiB write with fsync into 4 MiB", "into 4 GiB"),
    ];
    for (name, in_small, in_large) in cases {
        let [small, large] = ["small", "large"].map(|size| micros(format!("{name}-{size}")));
        show(&format!("us for {in_small}"), small);
        judge(&format!("{in_large}, as a ratio"), large / small, ..1.25);
    }
}
