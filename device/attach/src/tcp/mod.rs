//! Drives as NVMe/TCP subsystems.
