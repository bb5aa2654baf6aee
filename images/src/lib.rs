//! Builds the guest image, finds or fetches QEMU, and launches the VM.
