/*
 * The part of QEMU's own interface that the shim calls. A QEMU that is built with modules exports
 * these functions. All are weak, so that a program without them loads the shim and is left alone.
 */
#include <stdbool.h>
#include <stdint.h>

#define WEAK __attribute__((weak))

/* QEMU fills these in, and the shim never looks inside. Each has room to spare. */
typedef struct { _Alignas(16) char room[256]; } Timer;
typedef struct { _Alignas(16) char room[2048]; } MemoryRegion;

typedef struct Notifier {
	void (*notify)(struct Notifier *, void *);
	void *links[2];
} Notifier;

typedef struct {
	uint64_t (*read)(void *opaque, uint64_t offset, unsigned size);
	void (*write)(void *opaque, uint64_t offset, uint64_t value, unsigned size);
	void *with_attributes[2];
	int endianness;
	struct { unsigned least, most; bool unaligned; void *accepts; } valid;
	struct { unsigned least, most; bool unaligned; } implemented;
	void *room[8];
} MemoryRegionOps;

enum { VIRTUAL_CLOCK = 1, LITTLE_ENDIAN_DEVICE = 2, EXTERNAL_TIMERS = 1 };

#define QEMU_FUNCTIONS(F) \
	F(void, qemu_add_machine_init_done_notifier, (Notifier *)) \
	F(int64_t, qemu_clock_get_ns, (int clock)) \
	F(int64_t, qemu_clock_deadline_ns_all, (int clock, int attributes)) \
	F(void, timer_init_full, (Timer *, void *group, int clock, int scale, int attributes, \
				  void (*callback)(void *), void *opaque)) \
	F(void, timer_mod, (Timer *, int64_t)) \
	F(void, timer_del, (Timer *)) \
	F(int64_t, icount_get_raw, (void)) \
	F(void, icount_start_warp_timer, (void)) \
	F(bool, all_cpu_threads_idle, (void)) \
	F(bool, runstate_is_running, (void)) \
	F(void *, qemu_get_cpu, (int index)) \
	F(bool, cpu_has_work, (void *cpu)) \
	F(void, cpu_pause, (void *cpu)) \
	F(void, cpu_resume, (void *cpu)) \
	F(void, bql_lock_impl, (const char *file, int line)) \
	F(void, bql_unlock, (void)) \
	F(int, pci_qdev_find_device, (const char *id, void **device)) \
	F(void, msix_notify, (void *device, unsigned vector)) \
	F(int, object_child_foreach, (void *object, int (*visit)(void *, void *), void *opaque)) \
	F(void *, object_dynamic_cast, (void *object, const char *type)) \
	F(void *, get_system_io, (void)) \
	F(const char *, memory_region_name, (const void *region)) \
	F(uint64_t, memory_region_size, (void *region)) \
	F(void, memory_region_init_io, (MemoryRegion *, void *owner, const MemoryRegionOps *, \
					void *opaque, const char *name, uint64_t size)) \
	F(void, memory_region_add_subregion_overlap, (void *region, uint64_t offset, \
						      MemoryRegion *, int priority))

#define DECLARE(result, name, parameters) WEAK result name parameters;
QEMU_FUNCTIONS(DECLARE)
