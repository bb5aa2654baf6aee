/*
 * How fast the guest's clock runs against the host's. That changes nothing that the guest can
 * measure of a drive.
 *
 * QEMU moves the clock of a halted guest straight to its next timer. A guest that waits for a key
 * or for its root disk would then race through hours, and take a whole core for it. So a heartbeat
 * looks at the guest, and rests while that is idle.
 */
#define _GNU_SOURCE
#include <stddef.h>
#include <time.h>

#include "shim.h"

#define US 1000LL
#define MS (1000 * US)

/* The heartbeat of a guest at work, in its own time. */
#define BEAT (250 * US)
/* QEMU switches between busy CPUs only at a timer, so several get a shorter one. */
#define TURN (10 * US)
/* The beat grows with the time for which the guest has been idle, up to this. */
#define LONGEST_BEAT (2000 * MS)
/* An idle kernel runs fewer instructions than this between two beats. */
#define IDLE_INSTRUCTIONS 2000000
/* An idle guest gets one part in so many of a core: at first, and after EAGER of the host's time. */
#define EAGER_SHARE 2
#define IDLE_SHARE 100
#define EAGER (2000 * MS)
/* A rest ends this long after an interrupt from the host at most. */
#define LONGEST_NAP (10 * MS)

/*
 * Linux calibrates its APIC timer by spinning for 100 ms, and QEMU takes microseconds for each
 * PAUSE. So during early boot, a CPU whose instructions take the host over SPINNING ns each is
 * stopped for STALL after each SAMPLE instructions. The loop then ends in a fiftieth of the turns.
 */
#define SPINNING 50
#define SAMPLE 5000
#define STALL (250 * US)
#define BOOT_BEAT (250 * US)

static Timer heartbeat;
static int64_t speed;
static bool is_early_boot = true, is_stalled, is_drive_in_use, is_resting;
/* At the last beat: the virtual clock, the instructions, and the CPU time of this thread. */
static int64_t last_time, last_instructions, last_cpu;
/* When the guest was last at work, on the virtual clock and on the host's. */
static int64_t idle_since, idle_since_on_host;
static int64_t last_step;

static int64_t least(int64_t one, int64_t other)
{
	return one < other ? one : other;
}

static int64_t most(int64_t one, int64_t other)
{
	return one > other ? one : other;
}

static void beat_as_at_work(int64_t now)
{
	bool takes_turns = qemu_get_cpu(1) && !all_cpu_threads_idle();

	idle_since = now;
	is_resting = false;
	timer_mod(&heartbeat, now + (is_early_boot ? BOOT_BEAT : (takes_turns ? TURN : BEAT) * speed));
}

static bool has_interrupt(void)
{
	for (int cpu = 0; qemu_get_cpu(cpu); cpu++)
		if (cpu_has_work(qemu_get_cpu(cpu)))
			return true;
	return false;
}

/* Lets QEMU's main loop work meanwhile. Says whether the guest is still idle afterwards. */
static bool rest(int64_t length)
{
	for (; length > 0 && !has_interrupt(); length -= LONGEST_NAP) {
		struct timespec nap = { 0, least(length, LONGEST_NAP) };

		bql_unlock();
		nanosleep(&nap, NULL);
		bql_lock_impl(__FILE__, __LINE__);
	}
	return !has_interrupt();
}

static void beat_while_idle(int64_t now, int64_t cpu)
{
	int64_t on_host = host_ns(CLOCK_MONOTONIC);
	int64_t next = least(most((now - idle_since) / 4, BEAT * speed), LONGEST_BEAT * speed);

	if (!is_resting)
		idle_since_on_host = on_host;
	is_resting = true;
	/* The main loop may move the clock during the rest, and must stop at the next beat. */
	timer_mod(&heartbeat, now + next);
	if (all_cpu_threads_idle() &&
	    !rest(cpu * (on_host - idle_since_on_host < EAGER ? EAGER_SHARE : IDLE_SHARE)))
		beat_as_at_work(qemu_clock_get_ns(VIRTUAL_CLOCK));
	last_cpu = host_ns(CLOCK_THREAD_CPUTIME_ID);
}

static void beat(void *unused)
{
	int64_t now = qemu_clock_get_ns(VIRTUAL_CLOCK), elapsed = now - last_time;
	int64_t instructions = icount_get_raw() - last_instructions;
	bool is_at_work = is_drive_in_use || instructions > least(elapsed / 16, IDLE_INSTRUCTIONS);
	/* Reading this clock is a system call, which a guest at work is spared. */
	int64_t cpu_now = is_early_boot || !is_at_work ? host_ns(CLOCK_THREAD_CPUTIME_ID) : 0;
	int64_t cpu = last_cpu ? cpu_now - last_cpu : 0;

	(void)unused;
	last_time = now;
	last_instructions += instructions;
	last_cpu = cpu_now;
	is_drive_in_use = false;
	/* A `ctl` request may have given the drives work. */
	if (now - last_step >= BEAT * speed) {
		last_step = now;
		step();
	}
	if (is_stalled) {
		is_stalled = false;
		cpu_resume(qemu_get_cpu(0));
		timer_mod(&heartbeat, now + SAMPLE);
	} else if (is_early_boot && instructions == elapsed && cpu > SPINNING * instructions) {
		is_stalled = true;
		cpu_pause(qemu_get_cpu(0));
		timer_mod(&heartbeat, now + STALL);
	} else if (is_at_work || is_drive_in_use) {
		beat_as_at_work(now);
	} else {
		beat_while_idle(now, cpu);
	}
}

void note_drive_in_use(void)
{
	is_drive_in_use = true;
	if (is_resting)
		beat_as_at_work(qemu_clock_get_ns(VIRTUAL_CLOCK));
}

void end_early_boot(void)
{
	is_early_boot = false;
}

void start_pacing(int64_t instructions_per_ns)
{
	speed = instructions_per_ns;
	timer_init_full(&heartbeat, NULL, VIRTUAL_CLOCK, 1, 0, beat, NULL);
	beat_as_at_work(0);
}
