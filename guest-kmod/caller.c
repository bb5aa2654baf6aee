// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
/*
 * Who waits for a bio: Table 1 of the paper on calibrated interrupts. A bio's flags cannot tell,
 * since direct writes have REQ_SYNC even if asynchronous, and a file's direct reads never have it.
 * The system call that the submitter is in can.
 */

#include <linux/compat.h>
#include <linux/ptrace.h>
#include <linux/sched/task_stack.h>
#include <asm/syscall.h>
#include <asm/unistd.h>

#include "hints.h"

#define NO_CALL (-1)

/* Flusher threads that now write an inode for sync or syncfs. Any more go unmarked. */
static struct task_struct *syncing[32];

static struct task_struct **find_syncing(struct task_struct *task)
{
	for (int i = 0; i < ARRAY_SIZE(syncing); i++)
		if (READ_ONCE(syncing[i]) == task)
			return &syncing[i];
	return NULL;
}

/* Both calls leave most of their writing to a first pass, whose bios look like any writeback. */
void on_inode_writeback(void *unused, struct inode *inode, struct writeback_control *wbc,
			unsigned long pages)
{
	struct task_struct **slot;

	if (!(current->flags & PF_KTHREAD) || wbc->for_background || wbc->for_kupdate)
		return;
	do {
		slot = find_syncing(NULL);
	} while (slot && cmpxchg(slot, NULL, current));
}

void on_inode_written(void *unused, struct inode *inode, struct writeback_control *wbc,
		      unsigned long pages)
{
	struct task_struct **slot = find_syncing(current);

	if (slot)
		WRITE_ONCE(*slot, NULL);
}

static enum wait blocked_if(bool condition)
{
	return condition ? WAIT_BLOCKED : WAIT_NONE;
}

/* Journals, flushers, and drivers that pass on the bios of others. */
static enum wait kernel_thread_wait(struct bio *bio)
{
	blk_opf_t flags = bio->bi_opf;

	if (bio_op(bio) == REQ_OP_READ)
		return blocked_if(flags & (REQ_SYNC | REQ_META) && !(flags & REQ_RAHEAD));
	/* A direct write that was handed on, which may well be asynchronous. */
	if ((flags & (REQ_IDLE | REQ_META | REQ_PREFLUSH)) == REQ_IDLE)
		return WAIT_NONE;
	return blocked_if(op_is_sync(flags) || find_syncing(current));
}

static int current_call(void)
{
	/* These threads poll a ring or do its slow requests. */
	if (current->flags & PF_IO_WORKER)
		return __NR_io_uring_enter;
	/* A 32-bit program's calls have other numbers. */
	return in_compat_syscall() ? NO_CALL : syscall_get_nr(current, current_pt_regs());
}

static bool asked_not_to_wait(void)
{
	unsigned long arguments[6];

	syscall_get_arguments(current, current_pt_regs(), arguments);
	return arguments[5] & (__force unsigned long)RWF_NOWAIT;
}

enum wait caller_wait(struct bio *bio)
{
	blk_opf_t flags = bio->bi_opf;

	if (current->flags & PF_KTHREAD)
		return kernel_thread_wait(bio);
	/* Even an asynchronous call stops for the metadata that it needs. */
	if (bio_op(bio) == REQ_OP_READ && flags & REQ_META)
		return blocked_if(!(flags & REQ_RAHEAD));

	switch (current_call()) {
	case __NR_io_submit:
		/* Its buffered reads block. */
		return flags & REQ_RAHEAD ? WAIT_WINDOW : WAIT_BATCH;
	case __NR_io_uring_enter:
	case __NR_msync:
		return WAIT_BATCH;
	case __NR_fsync:
	case __NR_fdatasync:
	case __NR_sync:
	case __NR_syncfs:
		return WAIT_BLOCKED;
	case __NR_preadv2:
	case __NR_pwritev2:
		if (asked_not_to_wait())
			return WAIT_NONE;
		break;
	case __NR_readahead:
	case __NR_fadvise64:
	case __NR_madvise:
		if (flags & REQ_RAHEAD)
			return WAIT_NONE;
		break;
	}
	/* io_uring also submits on the way out of any other call, or of an interrupt. */
	if (flags & REQ_NOWAIT)
		return WAIT_BATCH;
	return flags & REQ_RAHEAD ? WAIT_WINDOW : blocked_if(op_is_sync(flags));
}
