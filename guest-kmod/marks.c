// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
/*
 * Marks each bio while its submitter is still the current task, and later each command by its
 * bios. By then any thread may be running, and requests may have merged.
 */

#include <linux/blk-cgroup.h>
#include <linux/cgroup.h>
#include <linux/delay.h>
#include <linux/ioprio.h>
#include <linux/slab.h>

#include "hints.h"

/* Bits of CDW13. */
#define URGENT BIT(8)
#define BARRIER BIT(9)
#define FAIL_FAST BIT(10)

/* Where the flow ID is in CDW15. */
#define FLOW_SHIFT 16

/* I/O priority hints. */
enum { HINT_URGENT = 8, HINT_BARRIER = 16, HINT_UNMARKED = 24, HINT_FAIL_FAST = 32 };

/* Spare bits of bi_flags. Unlike a change of bi_ioprio, they keep no requests from merging. */
enum { BIO_URGENT = BIO_FLAG_LAST, BIO_BARRIER };
static_assert(BIO_BARRIER < BITS_PER_TYPE(((struct bio *)NULL)->bi_flags));

/*
 * What the current task's plug has gathered for one disk. io_submit and io_uring hold a plug for
 * the length of a batch. A full plug passes requests on early, but only to make room for another,
 * and without running its callbacks. So a callback finds the last request still there.
 */
struct batch {
	struct blk_plug_cb callback;
	/* Only for comparing: it may have completed. */
	const struct bio *last;
	bool is_ahead;
	bool is_counted;
};

/* Plugs that will yet call into this module. */
static atomic_t open_batches;

static void mark_last(const struct batch *batch)
{
	struct request *rq;
	struct bio *bio;

	rq_list_for_each(&current->plug->mq_list, rq)
		__rq_for_each_bio(bio, rq)
			if (bio == batch->last)
				bio_set_flag(bio, BIO_BARRIER);
}

static void on_unplug(struct blk_plug_cb *callback, bool is_going_to_sleep)
{
	struct batch *batch = container_of(callback, struct batch, callback);

	/* A task that sleeps with its plug in is in the middle of its batch. */
	if (batch->last && !is_going_to_sleep)
		mark_last(batch);
	kfree(batch);
	atomic_dec(&open_batches);
}

/* NULL without a plug, or without memory. */
static struct batch *current_batch(struct bio *bio)
{
	struct blk_plug_cb *callback;
	struct batch *batch;

	callback = blk_check_plugged(on_unplug, bio->bi_bdev->bd_disk, sizeof(*batch));
	if (!callback)
		return NULL;
	batch = container_of(callback, struct batch, callback);
	if (!batch->is_counted)
		atomic_inc(&open_batches);
	batch->is_counted = true;
	return batch;
}

/* Call it once no probe can run any more. */
void wait_for_plugs(void)
{
	while (atomic_read(&open_batches))
		msleep(1);
	/* A task may have been preempted in the last instructions of on_unplug(). */
	synchronize_rcu_tasks();
}

/*
 * The page cache flags the first page of a window that nobody has asked for yet. The rest of the
 * window follows under the same plug.
 */
static bool is_ahead_of_reader(struct bio *bio)
{
	struct batch *batch = current_batch(bio);
	bool is_flagged = bio_has_data(bio) && folio_test_readahead(page_folio(bio_page(bio)));

	if (!batch)
		return is_flagged;
	batch->is_ahead |= is_flagged;
	return batch->is_ahead;
}

/* Returns whether the bio is part of a batch on one of our disks. */
static bool mark(struct bio *bio)
{
	enum wait wait;

	if (!is_flashrig(bio->bi_bdev->bd_disk))
		return false;
	/* It may have been submitted before. */
	bio_clear_flag(bio, BIO_URGENT);
	bio_clear_flag(bio, BIO_BARRIER);
	wait = caller_wait(bio);
	if (wait == WAIT_BLOCKED || (wait == WAIT_WINDOW && !is_ahead_of_reader(bio)))
		bio_set_flag(bio, BIO_URGENT);
	return wait == WAIT_BATCH;
}

void on_new_request(void *unused, struct bio *bio)
{
	struct batch *batch;

	if (!mark(bio))
		return;
	batch = current_batch(bio);
	if (batch)
		batch->last = bio;
	else
		bio_set_flag(bio, BIO_BARRIER);
}

void on_merge(void *unused, struct bio *bio)
{
	mark(bio);
}

static u32 bits_of(struct bio *bio)
{
	switch (IOPRIO_PRIO_HINT(bio->bi_ioprio)) {
	case HINT_URGENT:
		return URGENT;
	case HINT_BARRIER:
		return BARRIER;
	case HINT_UNMARKED:
		return 0;
	case HINT_FAIL_FAST:
		return bio_op(bio) == REQ_OP_READ ? FAIL_FAST : 0;
	}
	return (bio_flagged(bio, BIO_URGENT) ? URGENT : 0) |
	       (bio_flagged(bio, BIO_BARRIER) ? BARRIER : 0);
}

/*
 * The low bits of the inode number of the cgroup that the I/O is charged to, and 0 for the root.
 * That holds for writeback too, and Linux merges no requests of different cgroups.
 */
static u16 flow_of(struct bio *bio)
{
#ifdef CONFIG_BLK_CGROUP
	struct cgroup_subsys_state *css = bio_blkcg_css(bio);

	if (css && css->parent)
		return cgroup_id(css->cgroup);
#endif
	return 0;
}

void on_command(void *unused, struct request *rq, struct nvme_command *command)
{
	/* The block layer makes flushes of its own, which have no bio. */
	u32 bits = req_op(rq) == REQ_OP_FLUSH ? URGENT : 0;
	struct bio *bio;

	if (blk_rq_is_passthrough(rq) || !is_flashrig(rq->q->disk))
		return;
	__rq_for_each_bio(bio, rq)
		bits |= bits_of(bio);
	if (bits & URGENT)
		bits &= ~BARRIER;
	command->common.cdw13 |= cpu_to_le32(bits);
	if (rq->bio)
		command->common.cdw15 |= cpu_to_le32((u32)flow_of(rq->bio) << FLOW_SHIFT);
}
