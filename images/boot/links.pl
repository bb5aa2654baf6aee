# Keeps udev's links for stock tools. It returns once they are there, and goes on in the background.
#
# /dev/char and /dev/block hold plain links, which follow the kernel's events. /dev/disk is a FUSE
# file system that works its links out when they are asked for. udev itself reads a drive after
# every program that wrote to it, which would show in the drive's counters and latencies.
#
# Loading a Perl module is slow under emulation, so the kernel's constants are spelled out.

use strict;

my ($AF_NETLINK, $SOCK_DGRAM, $KOBJECT_UEVENT, $KERNEL_GROUP) = (16, 2, 15, 1);
my ($SYS_MKNOD, $SYS_MOUNT, $CHARACTER_DEVICE, $MISC_MAJOR) = (133, 165, 0020600, 10);
my ($ENOENT, $ENOSYS, $DIRECTORY, $SYMLINK, $READ_ONLY) = (2, 38, 0040755, 0120777, 1);
my ($LOOKUP, $FORGET, $GETATTR, $READLINK, $STATFS, $INIT) = (1, 2, 3, 5, 17, 26);
my ($OPENDIR, $READDIR, $RELEASEDIR, $INTERRUPT, $BATCH_FORGET) = (27, 28, 29, 36, 42);

# The folders whose names come from a device's contents, with blkid's key for each.
my %BY_CONTENTS = (
    'by-label'     => 'ID_FS_LABEL_ENC',
    'by-uuid'      => 'ID_FS_UUID_ENC',
    'by-partlabel' => 'ID_PART_ENTRY_NAME',
    'by-partuuid'  => 'ID_PART_ENTRY_UUID',
);
my %BY_IDENTITY = ('by-diskseq' => \&sequences, 'by-id' => \&ids, 'by-path' => \&paths);

# A file's text without the space around it, or nothing.
sub text {
    open(my $file, '<', $_[0]) or return '';
    local $/;
    return <$file> =~ s/^\s+|\s+$//gr;
}

sub names_in {
    opendir(my $folder, $_[0]) or return;
    return sort grep { !/^\.\.?$/ } readdir $folder;
}

# Brings the link of one device number up to date. KIND is "char" or "block".
sub link_number {
    my ($kind, $number) = @_;
    my ($node) = text("/sys/dev/$kind/$number/uevent") =~ /^DEVNAME=(.*)/m;
    return if $node && readlink("/dev/$kind/$number") eq "../$node";
    unlink "/dev/$kind/$number";
    symlink "../$node", "/dev/$kind/$number" if $node;
}

sub link_all_numbers {
    for my $kind ('char', 'block') {
        mkdir "/dev/$kind";
        link_number($kind, $_) for names_in("/dev/$kind"), names_in("/sys/dev/$kind");
    }
}

sub follow_events {
    my ($events) = @_;
    while (1) {
        # An error means that events came too fast, and some were dropped.
        link_all_numbers(), next if !sysread($events, my $event, 8192);
        my %field = $event =~ /\0(\w+)=([^\0]*)/g;
        my $kind  = $field{SUBSYSTEM} eq 'block' ? 'block' : 'char';
        link_number($kind, "$field{MAJOR}:$field{MINOR}") if defined $field{MAJOR};
    }
}

# The next three give the names of a whole disk, from its folder in sysfs.
sub sequences { return text("$_[0]/diskseq") }

sub ids {
    my ($disk) = @_;
    my @ids;
    if (my $namespace = text("$disk/nsid")) {
        my $drive = join '_', map { text("$disk/device/$_") } 'model', 'serial';
        @ids = map { "nvme-$_" } text("$disk/wwid"), $drive, "${drive}_$namespace";
    }
    for (['virtio', 'serial'], ['dm-name', 'dm/name'], ['dm-uuid', 'dm/uuid']) {
        my $id = text("$disk/$_->[1]");
        push @ids, "$_->[0]-$id" if length $id;
    }
    my @words = text("$disk/md/uuid") =~ tr/-//dr =~ /(.{8})/g;
    push @ids, 'md-uuid-' . join ':', @words if @words;
    return map { s/\s+|[^\w#+.:=@-]/_/gr } @ids;
}

sub paths {
    my ($disk) = @_;
    # A namespace that controllers may share belongs to their subsystem, and not to a PCI device.
    my ($controller) = grep { /^nvme\d+$/ } names_in("$disk/device");
    my $place = readlink($controller ? "$disk/device/$controller" : $disk);
    my ($function) = $place =~ m{.*/([\da-f]{4}:[\da-f:.]{7})/} or return;
    my $namespace = text("$disk/nsid");
    return "pci-$function-nvme-$namespace" if $namespace;
    return $place =~ m{/(\d+(?::\d+){3})/block/} ? "pci-$function-scsi-$1" : "pci-$function";
}

# What blkid finds on a device. One that does not answer in 10 s has nothing.
sub probe {
    my ($node) = @_;
    pipe(my $answer, my $output) or return {};
    if ((fork // return {}) == 0) {
        open(STDOUT, '>&', $output) and exec 'blkid', '-p', '-o', 'udev', "/dev/$node";
        exit 1;
    }
    close $output;
    vec(my $ready = '', fileno $answer, 1) = 1;
    return select($ready, undef, undef, 10) > 0 ? { map { /^(\w+)=(.*)/ } <$answer> } : {};
}

# A listing looks up each of its names, so a probe is kept for a second unless the device is written.
my %probes;

sub contents {
    my ($node, $device) = @_;
    # These count completed writes and discards.
    my $writes = join ' ', (split ' ', text("$device/stat"))[4, 11], text("$device/uevent");
    my $now    = sub { text('/proc/uptime') + 0 };
    my $last   = $probes{$node};
    return $last->{found} if $last && $last->{writes} eq $writes && $now->() < $last->{at} + 1;
    my $found = probe($node);
    $probes{$node} = { found => $found, writes => $writes, at => $now->() };
    return $found;
}

# The links of a folder in /dev/disk, each with its device's node.
sub links_in {
    my ($folder) = @_;
    my %links;
    for my $node (names_in('/sys/class/block')) {
        my $device = "/sys/class/block/$node";
        next if !-b "/dev/$node" || !text("$device/size");
        my @names;
        if (my $key = $BY_CONTENTS{$folder}) {
            next if text("$device/dm/suspended");
            my $found = contents($node, $device);
            # The members of an array all have its UUID and name.
            next if $key =~ /^ID_FS/ && $found->{ID_FS_USAGE} eq 'raid';
            @names = $found->{$key};
        } elsif (my $part = text("$device/partition")) {
            my ($disk) = readlink($device) =~ m{([^/]+)/[^/]+$};
            @names = map { "$_-part$part" } $BY_IDENTITY{$folder}->("/sys/class/block/$disk");
        } else {
            @names = $BY_IDENTITY{$folder}->($device);
        }
        $links{$_} //= $node for grep { m{^[^/]{1,255}$} && !/^\.\.?$/ } @names;
    }
    return \%links;
}

# Inodes by number: the root, the folders, and then one link for each node that has been asked for.
my @folders = sort keys %BY_CONTENTS, keys %BY_IDENTITY;
my @inodes  = (undef, '', @folders);
my %numbers = map { $inodes[$_] => $_ } 1 .. $#inodes;
# What each open folder held when it was first read.
my (%listings, $handles);

sub is_link { return $_[0] > @folders + 1 }

# The names in the root or in a folder, each with its inode.
sub entries {
    my ($inode) = @_;
    return { map { $_ => $numbers{$_} } @folders } if $inode == 1;
    my $links = links_in($inodes[$inode]);
    $_ = $numbers{"../../$_"} //= push(@inodes, "../../$_") - 1 for values %$links;
    return $links;
}

sub attributes {
    my ($inode) = @_;
    my ($size, $mode) = is_link($inode) ? (length $inodes[$inode], $SYMLINK) : (0, $DIRECTORY);
    return pack 'Q2 x44 L2 x20', $inode, $size, $mode, 1;
}

# The body of the reply to a FUSE request, and an error number if it fails. Every reply is valid for
# no time, so the kernel asks again.
sub answer {
    my ($opcode, $inode, $body) = @_;
    return pack('L4 x4 L x40', 7, 31, 0, 0, 4096) if $opcode == $INIT;
    return pack('x16') . attributes($inode)       if $opcode == $GETATTR;
    return $inodes[$inode]                        if $opcode == $READLINK;
    return pack('x40 L3 x28', 4096, 255, 4096)    if $opcode == $STATFS;
    return pack('Q x8', ++$handles)               if $opcode == $OPENDIR;
    if ($opcode == $LOOKUP) {
        my $found = entries($inode)->{ unpack 'Z*', $body } or return ('', $ENOENT);
        return pack('Q x32', $found) . attributes($found);
    }
    my ($handle, $next, $room) = unpack 'Q2 L', $body;
    delete $listings{$handle}, return '' if $opcode == $RELEASEDIR;
    return ('', $ENOSYS)                 if $opcode != $READDIR;
    my $listing = $listings{$handle} //= { '.' => $inode, '..' => 1, %{ entries($inode) } };
    my ($reply, @names) = ('', sort keys %$listing);
    for my $name (@names[ $next .. $#names ]) {
        my $type  = (is_link($listing->{$name}) ? $SYMLINK : $DIRECTORY) >> 12;
        my $entry = pack 'Q2 L2 a* x!8', $listing->{$name}, ++$next, length $name, $type, $name;
        last if length($reply . $entry) > $room;
        $reply .= $entry;
    }
    return $reply;
}

sub serve {
    my ($kernel) = @_;
    while (sysread($kernel, my $request, 65536)) {
        my ($opcode, $id, $inode, $body) = unpack 'x4 L Q2 x16 a*', $request;
        next if grep { $opcode == $_ } $FORGET, $BATCH_FORGET, $INTERRUPT;
        my ($reply, $error) = answer($opcode, $inode, $body);
        syswrite $kernel, pack 'L l Q a*', 16 + length $reply, -($error // 0), $id, $reply;
    }
}

sub in_background {
    return if fork // die "cannot fork: $!\n";
    # The name keeps "pkill perl" away.
    $0 = 'dev-links';
    $SIG{CHLD} = 'IGNORE';
    open $_, '>', '/dev/null' for *STDOUT, *STDERR;
    $_[0]->();
    exit;
}

# Opening one of these nodes loads its module.
mkdir '/dev/mapper';
my %minors = ('btrfs-control' => 234, 'mapper/control' => 236, 'loop-control' => 237);
syscall($SYS_MKNOD, "/dev/$_", $CHARACTER_DEVICE, $MISC_MAJOR << 8 | $minors{$_}) for keys %minors;

# A kernel of the user's may have neither netlink nor FUSE.
my $events;
my $has_events = socket($events, $AF_NETLINK, $SOCK_DGRAM, $KOBJECT_UEVENT)
    && bind($events, pack 'S x2 L2', $AF_NETLINK, 0, $KERNEL_GROUP);
link_all_numbers();
in_background(sub { follow_events($events) }) if $has_events;

if (-c '/dev/fuse' && open my $kernel, '+<', '/dev/fuse') {
    mkdir '/dev/disk';
    my $options = 'rootmode=40000,user_id=0,group_id=0,allow_other,fd=' . fileno $kernel;
    my @mount   = ('links', '/dev/disk', 'fuse.flashrig', $READ_ONLY, $options);
    syscall($SYS_MOUNT, @mount) == 0 or die "cannot mount /dev/disk: $!\n";
    in_background(sub { serve($kernel) });
}
