/*
 * The ACPI power management timer, in the guest's time. QEMU's own counts in instructions, so it
 * would run too fast by the guest's speed. Linux trusts it over the time stamp counter when it
 * calibrates the APIC timer, and would then get every timer interrupt too early.
 */
#include <stddef.h>

#include "shim.h"

/* Where the BIOS puts it on a Q35 machine, and its rate and width by the ACPI specification. */
enum { PORT = 0x608, HERTZ = 3579545, MASK = 0xffffff, SECOND = 1000000000 };

static MemoryRegion region;
static int64_t speed;

static uint64_t read_timer(void *unused, uint64_t offset, unsigned size)
{
	int64_t now = qemu_clock_get_ns(VIRTUAL_CLOCK) / speed;

	(void)unused, (void)offset, (void)size;
	return (now / SECOND * HERTZ + now % SECOND * HERTZ / SECOND) & MASK;
}

static void ignore_write(void *unused, uint64_t offset, uint64_t value, unsigned size)
{
	(void)unused, (void)offset, (void)value, (void)size;
}

static const MemoryRegionOps ops = {
	.read = read_timer,
	.write = ignore_write,
	.endianness = LITTLE_ENDIAN_DEVICE,
	.valid = { 1, 4, false, NULL },
	.implemented = { 4, 4, false },
};

void replace_pm_timer(int64_t instructions_per_ns)
{
	speed = instructions_per_ns;
	memory_region_init_io(&region, NULL, &ops, NULL, "lockstep-pm-timer", 4);
	memory_region_add_subregion_overlap(get_system_io(), PORT, &region, 1);
}
