//! A drive as a virtio disk, over vhost-user.
