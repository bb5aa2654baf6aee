//! The MSI-X table and its pending bits (PCI Express Base Specification, section 6.1.4).
//!
//! A message is a write to the event file that the client has given for its vector, so the table's
//! addresses and data are only kept. Giving a file also unmasks the vector, as under VFIO: a client
//! that emulates the table, as QEMU does, never writes to this one.

use std::fs::File;
use std::ops::Range;

/// Where the pending bits are in their BAR. The table is at its start.
pub(super) const PENDING_BITS: usize = 0x2000;

const ENTRY: usize = 16;
/// The byte of an entry whose lowest bit masks the vector.
const VECTOR_CONTROL: usize = 12;

/// What the configuration space says of all vectors.
#[derive(Clone, Copy, Default)]
pub(super) struct Control {
    pub(super) is_enabled: bool,
    /// The Function Mask is set, or the function may not write to the bus.
    pub(super) is_held: bool,
}

#[derive(Default)]
struct Vector {
    event: Option<File>,
    message: [u8; VECTOR_CONTROL],
    is_masked: bool,
    is_pending: bool,
}

pub(super) struct MsiX {
    vectors: Vec<Vector>,
    control: Control,
    /// In lockstep with a guest, messages gather here and go to no event file.
    collected: Option<Vec<u16>>,
}

impl MsiX {
    pub(super) fn new(vectors: u16, collects: bool) -> Self {
        let masked = |_| Vector { is_masked: true, ..Vector::default() };
        Self {
            vectors: (0..vectors).map(masked).collect(),
            control: Control::default(),
            collected: collects.then(Vec::new),
        }
    }

    pub(super) fn take_collected(&mut self) -> impl Iterator<Item = u16> {
        self.collected.iter_mut().flat_map(|collected| collected.drain(..))
    }

    /// Sends a vector's message, or keeps it pending until it may be sent.
    #[inline]
    pub(super) fn raise(&mut self, number: u16) {
        let Some(vector) = self.vectors.get_mut(usize::from(number)) else { return };
        match &vector.event {
            Some(event) if !vector.is_masked && !self.control.is_held => {
                match &mut self.collected {
                    Some(collected) if collected.contains(&number) => {}
                    Some(collected) => collected.push(number),
                    // A client that cannot take it has one pending already, or is gone.
                    None => _ = rustix::io::write(event, &1u64.to_ne_bytes()),
                }
            }
            event => vector.is_pending |= event.is_some() || self.control.is_enabled,
        }
    }

    fn raise_pending(&mut self) {
        for number in 0..self.vectors.len() {
            if std::mem::take(&mut self.vectors[number].is_pending) {
                self.raise(number as u16);
            }
        }
    }

    pub(super) fn clear_pending(&mut self) {
        self.vectors.iter_mut().for_each(|vector| vector.is_pending = false);
    }

    /// Clears the table. The event files are the client's, and stay.
    pub(super) fn reset(&mut self) {
        for vector in &mut self.vectors {
            let event = vector.event.take();
            *vector = Vector { is_masked: event.is_none(), event, ..Vector::default() };
        }
    }

    pub(super) fn set_control(&mut self, control: Control) {
        self.control = control;
        self.raise_pending();
    }

    /// Gives vectors their event files. Those past the last file lose theirs.
    pub(super) fn set_events(&mut self, vectors: Range<usize>, files: Vec<File>) {
        let mut files = files.into_iter();
        for vector in &mut self.vectors[vectors] {
            vector.event = files.next();
            vector.is_masked = vector.event.is_none();
        }
        self.raise_pending();
    }

    pub(super) fn set_masks(&mut self, vectors: Range<usize>, is_masked: bool) {
        self.vectors[vectors].iter_mut().for_each(|vector| vector.is_masked = is_masked);
        self.raise_pending();
    }

    /// A byte of the BAR.
    pub(super) fn read(&self, at: usize) -> u8 {
        if let Some(byte) = at.checked_sub(PENDING_BITS) {
            let eight = self.vectors.iter().skip(8 * byte).take(8);
            return eight.rev().fold(0, |bits, vector| bits << 1 | u8::from(vector.is_pending));
        }
        match (self.vectors.get(at / ENTRY), at % ENTRY) {
            (Some(vector), byte @ ..VECTOR_CONTROL) => vector.message[byte],
            (Some(vector), VECTOR_CONTROL) => vector.is_masked.into(),
            _ => 0,
        }
    }

    /// Writes to the BAR, in which only the table can be changed.
    pub(super) fn write(&mut self, offset: usize, data: &[u8]) {
        for (at, &new) in (offset..PENDING_BITS).zip(data) {
            match (self.vectors.get_mut(at / ENTRY), at % ENTRY) {
                (Some(vector), byte @ ..VECTOR_CONTROL) => vector.message[byte] = new,
                (Some(vector), VECTOR_CONTROL) => vector.is_masked = new & 1 != 0,
                _ => {}
            }
        }
        self.raise_pending();
    }
}
