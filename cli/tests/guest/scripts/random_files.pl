# Prints the results of seeded random calls in the current directory, and then all that is there.
# Arguments: the seed, and the number of calls. With none of those it only prints what is there.
use strict;
use warnings;
use Fcntl;
use IO::Handle;

my ($seed, $calls) = @ARGV;
srand $seed;
sub number { int rand $_[0] }
sub any { join '/', map { ('a' .. 'd')[number 4] } 0 .. (0, 0, 1, 1, 2)[number 5] }
# These make a few tries, so that calls both succeed and fail.
sub path { my $path; for (0 .. 3) { last if lstat($path = any) } $path }
sub unused { my $path; for (0 .. 3) { last if !lstat($path = any) && $! == 2 && -d "./$path" =~ s/.$//r } $path }
sub sum { my $sum = 0; $sum = ($sum * 31 + $_) % 1000000007 for unpack '(%32N64)*', "$_[0]..."; $sum }

# The sizes of directories differ between file systems.
sub shown { @_ ? join ',', @_[2 .. 5], ($_[2] >> 12 == 4 ? () : $_[7]) : undef }

# Files stay open here, whatever becomes of their names.
my @open;
sub with_file { my $file = $open[number 4]; $file ? $_[0]->($file) : 'closed' }
sub at { sysseek $_[0], (number(70000), 4096 * number(16))[number 2], 0; $_[0] }

my %calls = (
    open => sub {
        my $flags = O_RDWR | (0, O_CREAT, O_CREAT, O_CREAT | O_EXCL, O_TRUNC, O_APPEND)[number 6];
        sysopen(my $file, (path, unused)[number 2], $flags, number 01000) or return;
        $open[number 4] = $file;
        1;
    },
    write => sub { with_file sub { syswrite at($_[0]), pack('N', number 1 << 32) x 5000, number 20000 } },
    read => sub { with_file sub { my $n = sysread at($_[0]), my $data, number 30000; "$n " . sum $data } },
    truncate => sub { with_file sub { truncate $_[0], number 60000 } },
    fsync => sub { with_file sub { $_[0]->sync } },
    fstat => sub { with_file sub { shown stat $_[0] } },
    mkdir => sub { mkdir unused, number 01000 },
    rmdir => sub { rmdir path },
    unlink => sub { unlink path },
    rename => sub { rename path, (path, unused)[number 2] },
    link => sub { link path, unused },
    symlink => sub { symlink any, unused },
    readlink => sub { readlink path },
    chmod => sub { chmod number(010000), path },
    chown => sub { chown number(3), number(3), path },
    utime => sub { my $path = path; utime(number(1e9), number(1e9), $path) && join ',', (stat $path)[8, 9] },
    stat => sub { shown lstat path },
);
my @names = (sort(keys %calls), qw(open open write write write read rename));
for (1 .. $calls) {
    my $name = $names[number scalar @names];
    print "$name: ", $calls{$name}->() || "error " . ($! + 0), "\n";
    $! = 0;
}

my @left = ('.');
while (my $dir = shift @left) {
    opendir my $listing, $dir or die "$dir: $!";
    for my $path (map { "$dir/$_" } sort grep { !/^\./ } readdir $listing) {
        print "= $path ", shown(lstat $path), ' ';
        if (-l _) { print readlink $path }
        elsif (-d _) { push @left, $path }
        else { open my $file, '<', $path or die "$path: $!"; local $/; print sum scalar(<$file>) // '' }
        print "\n";
    }
}
