//! NVMe/TCP controllers.

pub(crate) fn compare() {}
