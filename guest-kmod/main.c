// SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
/*
 * Puts flashrig's hints on the commands of the stock NVMe drivers. This file attaches the probes.
 * It uses no symbol of nvme-core, so the two load and unload in any order.
 */

#define pr_fmt(format) KBUILD_MODNAME ": " format

#include <linux/module.h>
#include <linux/tracepoint.h>

#include "hints.h"

struct probe {
	const char *name;
	void *function;
	/* Set while it is attached. */
	struct tracepoint *point;
};

static struct probe kernel_probes[] = {
	{ "block_getrq", on_new_request },
	{ "block_bio_backmerge", on_merge },
	{ "block_bio_frontmerge", on_merge },
	/* The end comes first, so that no start is seen without it. */
	{ "writeback_single_inode", on_inode_written },
	{ "writeback_single_inode_start", on_inode_writeback },
};

static struct probe driver_probe = { "nvme_setup_cmd", on_command };

static void attach_if_named(struct tracepoint *point, void *data)
{
	struct probe *probe = data;
	int error;

	if (probe->point || strcmp(point->name, probe->name))
		return;
	error = tracepoint_probe_register(point, probe->function, NULL);
	if (error)
		pr_err("cannot attach to %s: error %d\n", probe->name, error);
	else
		probe->point = point;
}

static void detach(struct probe *probe)
{
	if (probe->point)
		tracepoint_probe_unregister(probe->point, probe->function, NULL);
	probe->point = NULL;
}

/* Also called for each loaded module, when the notifier is registered and unregistered. */
static int on_module(struct notifier_block *block, unsigned long event, void *data)
{
	struct module *module = ((struct tp_module *)data)->mod;

	for (unsigned int i = 0; i < module->num_tracepoints; i++) {
		struct tracepoint *point = tracepoint_ptr_deref(&module->tracepoints_ptrs[i]);

		if (event == MODULE_STATE_COMING)
			attach_if_named(point, &driver_probe);
		else if (point == driver_probe.point)
			detach(&driver_probe);
	}
	return NOTIFY_OK;
}

static struct notifier_block module_notifier = { .notifier_call = on_module };

static void stop(void)
{
	unregister_tracepoint_module_notifier(&module_notifier);
	detach(&driver_probe);
	for (int i = 0; i < ARRAY_SIZE(kernel_probes); i++)
		detach(&kernel_probes[i]);
	tracepoint_synchronize_unregister();
	wait_for_plugs();
}

static int __init start(void)
{
	int error;

	for (int i = 0; i < ARRAY_SIZE(kernel_probes); i++) {
		for_each_kernel_tracepoint(attach_if_named, &kernel_probes[i]);
		if (!kernel_probes[i].point) {
			pr_err("needs the tracepoint %s\n", kernel_probes[i].name);
			stop();
			return -ENOENT;
		}
	}
	/* The driver may be built in. */
	for_each_kernel_tracepoint(attach_if_named, &driver_probe);
	error = register_tracepoint_module_notifier(&module_notifier);
	if (error)
		stop();
	return error;
}

module_init(start);
module_exit(stop);

MODULE_DESCRIPTION("URGENT, BARRIER and PL hints and flow IDs for flashrig's NVMe drives");
MODULE_LICENSE("GPL");
