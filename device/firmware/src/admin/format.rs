//! Format NVM: sets the block size and deallocates everything. Wear and garbage stay.

use flashrig_flash::Request;
use flashrig_nvme::admin::FormatCdw10;
use flashrig_nvme::{ALL_NAMESPACES, Status};

use super::{Call, Outcome, Reply, require};
use crate::namespace::{FORMATS, NAMESPACE_ID};
use crate::service::Work;

const USER_DATA_ERASE: u8 = 1;

pub(super) fn format(call: &mut Call) -> Outcome {
    let cdw10 = FormatCdw10::from(call.command.cdw10);
    let namespace = &mut call.firmware.namespace;
    require(matches!(call.command.nsid, NAMESPACE_ID | ALL_NAMESPACES), Status::INVALID_NAMESPACE)?;
    require(usize::from(cdw10.lbaf()) < FORMATS.len() && cdw10.pi() == 0, Status::INVALID_FORMAT)?;
    require(cdw10.ses() <= USER_DATA_ERASE, Status::INVALID_FIELD)?;
    require(!namespace.formatting, Status::FORMAT_IN_PROGRESS)?;
    (namespace.format, namespace.formatting) = (cdw10.lbaf(), true);
    let (range, block_size) = (0..namespace.capacity, call.firmware.block_size());
    call.firmware.controllers.iter_mut().for_each(|c| c.transport.formatted(block_size));
    Ok(Reply::Flash(Work::Format, Request::Zero { range, fua: true }))
}
