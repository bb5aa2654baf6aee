//! NVMe/TCP controllers.
