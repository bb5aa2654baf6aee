// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
/* Tells flashrig's disks from others, on which the same command bits may mean something else. */

#include <linux/device.h>

#include "hints.h"

#define MODEL "flashrig"

/*
 * Each entry is a disk's sequence number, which is never used again, above one bit for the answer.
 * So no entry goes stale, and none needs a lock.
 */
static unsigned long answers[256];

/* The driver's structures are private, but it shows the model in sysfs, without sleeping. */
static struct device_attribute *model_attribute(struct device *controller)
{
	if (!controller->class || strcmp(controller->class->name, "nvme"))
		return NULL;
	for (const struct attribute_group **group = controller->groups; group && *group; group++)
		for (struct attribute **each = (*group)->attrs; each && *each; each++)
			if (!strcmp((*each)->name, "model"))
				return container_of(*each, struct device_attribute, attr);
	return NULL;
}

static bool has_our_model(struct device *controller)
{
	static char text[PAGE_SIZE] __aligned(PAGE_SIZE);
	static DEFINE_SPINLOCK(text_lock);
	struct device_attribute *model = controller ? model_attribute(controller) : NULL;
	unsigned long flags;
	bool is_ours;

	if (!model)
		return false;
	spin_lock_irqsave(&text_lock, flags);
	is_ours = model->show(controller, model, text) > 0 && !strcmp(strim(text), MODEL);
	spin_unlock_irqrestore(&text_lock, flags);
	return is_ours;
}

bool is_flashrig(struct gendisk *disk)
{
	unsigned long *entry = &answers[disk->diskseq % ARRAY_SIZE(answers)];
	unsigned long answer = READ_ONCE(*entry);

	if (unlikely(answer >> 1 != disk->diskseq)) {
		answer = disk->diskseq << 1 | has_our_model(disk_to_dev(disk)->parent);
		WRITE_ONCE(*entry, answer);
	}
	return answer & 1;
}
