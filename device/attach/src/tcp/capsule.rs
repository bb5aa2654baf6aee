//! A command with its data.

use flashrig_firmware::MAX_TRANSFER;
use flashrig_nvme::tcp::Pdu;
use flashrig_nvme::{Command, SglKind, Status};

/// A command on its way to the firmware, or in service.
#[derive(Default)]
pub(super) struct Capsule {
    pub(super) command: Command,
    /// The size of the host's buffer.
    pub(super) length: usize,
    /// What has come of the data, or what is to be sent.
    pub(super) data: Vec<u8>,
    /// Why its data cannot be used. The firmware learns of it when it asks for the data.
    pub(super) defect: Option<Status>,
}

impl Capsule {
    /// Reads a command capsule. `data` is any buffer to reuse.
    pub(super) fn new(pdu: &Pdu, mut data: Vec<u8>) -> Self {
        let command: Command = pdu.specific();
        let sgl = command.sgl();
        let length = sgl.length as usize;
        data.clear();
        let length = match sgl.kind {
            _ if pdu.is_damaged => Err(Status::TRANSIENT_TRANSPORT_ERROR),
            _ if length > MAX_TRANSFER => Err(Status::INVALID_FIELD),
            SglKind::TRANSPORT if command.sends_data() || command.receives_data() => Ok(length),
            SglKind::IN_CAPSULE if command.sends_data() => {
                in_capsule(pdu).map(|bytes| data.extend_from_slice(bytes)).map(|()| length)
            }
            _ => Err(Status::SGL_DESCRIPTOR_TYPE_INVALID),
        };
        Self { command, length: length.unwrap_or(0), data, defect: length.err() }
    }

    /// Whether the host has yet to send some of its data.
    pub(super) fn lacks_data(&self) -> bool {
        self.command.sends_data() && self.data.len() < self.length
    }

    /// Checks that the host's buffer has room for `bytes`.
    pub(super) fn holds(&self, bytes: usize) -> Result<(), Status> {
        let is_short = bytes > self.length;
        self.defect.or(is_short.then_some(Status::DATA_SGL_LENGTH_INVALID)).map_or(Ok(()), Err)
    }
}

/// The part of a capsule's data that its command describes.
pub(super) fn in_capsule<'a>(pdu: &Pdu<'a>) -> Result<&'a [u8], Status> {
    let sgl = pdu.specific::<Command>().sgl();
    if pdu.is_damaged {
        return Err(Status::TRANSIENT_TRANSPORT_ERROR);
    }
    if sgl.kind != SglKind::IN_CAPSULE {
        return Err(Status::SGL_DESCRIPTOR_TYPE_INVALID);
    }
    let rest = pdu.data.get(sgl.address as usize..).ok_or(Status::SGL_OFFSET_INVALID)?;
    rest.get(..sgl.length as usize).ok_or(Status::DATA_SGL_LENGTH_INVALID)
}
