/* SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0 */
#ifndef FLASHRIG_HINTS_H
#define FLASHRIG_HINTS_H

#include <linux/blk-mq.h>
#include <linux/nvme.h>
#include <linux/writeback.h>

/* How the task that submits a bio depends on its completion. */
enum wait {
	WAIT_NONE,
	WAIT_BLOCKED,
	/* It collects a whole batch later. */
	WAIT_BATCH,
	/* It blocks for a page of this read-ahead window, or for none. */
	WAIT_WINDOW,
};

/* caller.c. The bio must be one that the current task is submitting. */
enum wait caller_wait(struct bio *bio);
void on_inode_writeback(void *unused, struct inode *inode, struct writeback_control *wbc,
			unsigned long pages);
void on_inode_written(void *unused, struct inode *inode, struct writeback_control *wbc,
		      unsigned long pages);

/* disk.c */
bool is_flashrig(struct gendisk *disk);

/* marks.c */
void on_new_request(void *unused, struct bio *bio);
void on_merge(void *unused, struct bio *bio);
void on_command(void *unused, struct request *rq, struct nvme_command *command);
void wait_for_plugs(void);

#endif
