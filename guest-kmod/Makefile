# SPDX-License-Identifier: GPL-2.0-only OR Apache-2.0
# `make` builds flashrig_hints.ko for the running kernel, and `make KDIR=...` for another.

KDIR ?= /lib/modules/$(shell uname -r)/build

.PHONY: modules modules_install clean
modules modules_install clean:
	$(MAKE) -C $(KDIR) M=$(CURDIR) $@
