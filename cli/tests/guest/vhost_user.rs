//! Virtio disks, over vhost-user.
