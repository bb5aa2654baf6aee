//! Virtio disks, over vhost-user.

pub(crate) fn compare() {}
