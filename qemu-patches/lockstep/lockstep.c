/*
 * Keeps the drives in step with the guest's clock. Each access to a drive's registers goes to the
 * firmware with its time, one of QEMU's timers stands for the drives' next deadline, and their
 * interrupts are raised at once. All of it runs on the thread of the guest's CPUs.
 */
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "shim.h"

static void *devices[MOST_DEVICES];
static MemoryRegion registers[MOST_DEVICES];
static Timer deadline;

static uint32_t ask(struct request request)
{
	const struct reply *reply = exchange(&request);

	if (reply->reached > request.now) {
		/* No other timer is earlier, so QEMU moves its clock to this one. */
		timer_mod(&deadline, reply->reached);
		icount_start_warp_timer();
		if (qemu_clock_get_ns(VIRTUAL_CLOCK) != reply->reached)
			give_up("has lost step", "QEMU did not move its clock on");
	}
	if (reply->deadline < INT64_MAX)
		timer_mod(&deadline, reply->deadline);
	else
		timer_del(&deadline);
	for (uint32_t i = 0; i < reply->interrupts; i++)
		msix_notify(devices[reply->interrupt[i].device], reply->interrupt[i].vector);
	/* The BIOS polls, so only the kernel's driver gets interrupts. */
	if (reply->interrupts)
		end_early_boot();
	if (reply->is_busy || reply->interrupts || request.kind != STEP)
		note_drive_in_use();
	return reply->value;
}

void step(void)
{
	int64_t now = qemu_clock_get_ns(VIRTUAL_CLOCK);

	ask((struct request){ .kind = STEP, .now = now, .quiet_until = now });
}

/* While the CPUs are halted, the drives run on to their next interrupt or QEMU's next timer. */
static void deadline_reached(void *unused)
{
	int64_t now = qemu_clock_get_ns(VIRTUAL_CLOCK), quiet = 0;

	(void)unused;
	if (all_cpu_threads_idle() && runstate_is_running())
		quiet = qemu_clock_deadline_ns_all(VIRTUAL_CLOCK, ~EXTERNAL_TIMERS);
	ask((struct request){ .kind = STEP, .now = now, .quiet_until = now + (quiet > 0 ? quiet : 0) });
}

static uint32_t access_register(enum kind kind, void *device, uint64_t offset, uint64_t value)
{
	int64_t now = qemu_clock_get_ns(VIRTUAL_CLOCK);

	return ask((struct request){ kind, (void **)device - devices, offset, value, now, now });
}

static uint64_t read_register(void *device, uint64_t offset, unsigned size)
{
	uint64_t first = offset - offset % 4, bytes = access_register(READ, device, first, 0);

	if (offset + size > first + 4)
		bytes |= (uint64_t)access_register(READ, device, first + 4, 0) << 32;
	return bytes >> offset % 4 * 8;
}

/* Anything but whole, aligned dwords is undefined for NVMe registers, and is dropped. */
static void write_register(void *device, uint64_t offset, uint64_t value, unsigned size)
{
	for (unsigned done = 0; offset % 4 == 0 && done + 4 <= size; done += 4)
		access_register(WRITE, device, offset + done, value >> done * 8);
}

static const MemoryRegionOps register_ops = {
	.read = read_register,
	.write = write_register,
	.endianness = LITTLE_ENDIAN_DEVICE,
	.valid = { 1, 8, false, NULL },
	.implemented = { 1, 8, false },
};

/* A VFIO device has a region named "... BAR 0" inside one named "... base BAR 0". */
static int find_registers(void *child, void *found)
{
	const char *name = object_dynamic_cast(child, "memory-region") ? memory_region_name(child) : "";
	const char *bar = strstr(name, "base BAR 0");

	if (bar && !bar[strlen("base BAR 0")])
		*(void **)found = child;
	return 0;
}

/* Lays a region of the shim's over the device's registers, so that no access takes the socket. */
static void take_over(unsigned number)
{
	char id[32];
	void *bar = NULL;

	snprintf(id, sizeof(id), "lockstep%u", number);
	if (pci_qdev_find_device(id, &devices[number]))
		return;
	object_child_foreach(devices[number], find_registers, &bar);
	if (!bar)
		give_up("cannot find the registers of a device", id);
	memory_region_init_io(&registers[number], NULL, &register_ops, &devices[number], id,
			      memory_region_size(bar));
	memory_region_add_subregion_overlap(bar, 0, &registers[number], 1);
}

static void machine_is_ready(Notifier *notifier, void *unused)
{
	int64_t speed = strtoll(getenv("FLASHRIG_GUEST_SPEED"), NULL, 10);

	(void)notifier, (void)unused;
	open_channel(getenv("FLASHRIG_LOCKSTEP"));
	for (unsigned number = 0; number < MOST_DEVICES; number++)
		take_over(number);
	timer_init_full(&deadline, NULL, VIRTUAL_CLOCK, 1, 0, deadline_reached, NULL);
	replace_pm_timer(speed);
	start_pacing(speed);
}

/* Without a firmware to follow, it only tells whether this QEMU has all that the shim needs. */
__attribute__((constructor)) static void load(void)
{
	static Notifier notifier = { machine_is_ready, { NULL, NULL } };
	const char *missing = NULL;

#define CHECK(result, name, parameters) if (!name && !missing) missing = #name;
	QEMU_FUNCTIONS(CHECK)
	if (!getenv("FLASHRIG_LOCKSTEP"))
		dprintf(STDOUT_FILENO, "lockstep: %s%s\n", missing ? "lacks " : "ready", missing ? missing : "");
	else if (!missing)
		qemu_add_machine_init_done_notifier(&notifier);
}
