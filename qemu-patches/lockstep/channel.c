/* The way to the firmware: one request and its reply at a time, in a file that both sides map. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/futex.h>
#include <sched.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "shim.h"

/* The firmware answers within microseconds, unless it has no core or stands at a breakpoint. */
enum { SPIN_NS = 50000 };

/* device/attach/src/lockstep/channel.rs has the other end. Each side writes its own cache lines. */
struct channel {
	_Alignas(64) atomic_uint asked;
	atomic_uint shim_sleeps;
	struct request request;
	_Alignas(64) atomic_uint answered;
	atomic_uint firmware_sleeps;
	struct reply reply;
};
_Static_assert(offsetof(struct channel, request) == 8, "the firmware expects this layout");
_Static_assert(offsetof(struct channel, reply.interrupt) == 104, "the firmware expects this layout");

static struct channel *channel;
/* A byte in this pipe wakes the firmware. */
static int bell;

void give_up(const char *what, const char *detail)
{
	dprintf(STDERR_FILENO, "flashrig's virtual time %s: %s\n", what, detail);
	_exit(1);
}

int64_t host_ns(int clock)
{
	struct timespec time;

	clock_gettime(clock, &time);
	return time.tv_sec * 1000000000LL + time.tv_nsec;
}

void open_channel(const char *path)
{
	char bell_path[4096];
	int file = open(path, O_RDWR | O_CLOEXEC);

	channel = mmap(NULL, sizeof(*channel), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
	snprintf(bell_path, sizeof(bell_path), "%s.bell", path);
	bell = open(bell_path, O_RDWR | O_NONBLOCK | O_CLOEXEC);
	if (channel == MAP_FAILED || bell < 0)
		give_up("cannot reach the firmware", path);
	close(file);
}

/* The guest's clock stands still meanwhile, however long it takes. */
const struct reply *exchange(const struct request *request)
{
	unsigned before = atomic_load(&channel->asked);
	int64_t sleep_at = 0;

	channel->request = *request;
	/* Each side announces its sleep and then looks again, so one of them sees the other. */
	atomic_store(&channel->asked, before + 1);
	if (atomic_load(&channel->firmware_sleeps) && write(bell, "", 1) < 0) {
		/* A pipe that is full wakes the firmware too. */
	}
	for (unsigned turn = 1; atomic_load(&channel->answered) == before; turn++) {
		__builtin_ia32_pause();
		if (turn % 64)
			continue;
		if (!sleep_at)
			sleep_at = host_ns(CLOCK_MONOTONIC) + SPIN_NS;
		if (host_ns(CLOCK_MONOTONIC) < sleep_at)
			continue;
		atomic_store(&channel->shim_sleeps, 1);
		syscall(SYS_futex, &channel->answered, FUTEX_WAIT, before, NULL, NULL, 0);
		atomic_store(&channel->shim_sleeps, 0);
	}
	return &channel->reply;
}
