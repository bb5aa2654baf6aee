/* What the shim's files share. README.md describes the whole. */
#include "qemu.h"

enum { MOST_DEVICES = 16, MOST_INTERRUPTS = 8192 };
enum kind { STEP, READ, WRITE };

/* Times are those of QEMU's virtual clock. */
struct request {
	uint32_t kind, device, offset, value;
	int64_t now;
	/* The guest will do nothing before this time, so the drives may run ahead up to it. */
	int64_t quiet_until;
};

struct reply {
	/* The time that the drives have reached, and that of their next work. */
	int64_t reached, deadline;
	uint32_t value;
	/* Whether the guest waits for a drive. */
	uint32_t is_busy;
	uint32_t interrupts, unused;
	struct { uint16_t vector, device; } interrupt[MOST_INTERRUPTS];
};

/* channel.c */
__attribute__((noreturn)) void give_up(const char *what, const char *detail);
int64_t host_ns(int clock);
void open_channel(const char *path);
const struct reply *exchange(const struct request *);

/* lockstep.c: lets the drives catch up. */
void step(void);

/* pace.c */
void start_pacing(int64_t speed);
void note_drive_in_use(void);
void end_early_boot(void);

/* pm_timer.c */
void replace_pm_timer(int64_t speed);
