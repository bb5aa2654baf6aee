//! RioFS: a file system on ordered writes.
