//! Format NVM: sets the block size and deallocates everything. Wear and garbage stay.

use flashrig_flash::{Request, StateError};
use flashrig_nvme::admin::FormatCdw10;
use flashrig_nvme::{ALL_NAMESPACES, Status};

use super::{Call, Outcome, Reply, require};
use crate::firmware::Firmware;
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
    // The next process must know of the Format before any data is gone. A failure to save is
    // reported when the Format ends, which saves again.
    let _ = call.firmware.save_record();
    Ok(Reply::Flash(Work::Format, Request::Zero { range, fua: true }))
}

impl Firmware {
    /// Ends a Format whose data is gone.
    pub(crate) fn end_format(&mut self) -> Result<(), StateError> {
        self.namespace.formatting = false;
        self.empty_order_log();
        self.save_record()
    }

    /// Finishes a Format that the power or the end of the process has interrupted. Otherwise old
    /// data would remain among the zeros, under the new block size.
    pub(crate) fn resume_format(&mut self) -> Result<(), StateError> {
        if !self.namespace.formatting {
            return Ok(());
        }
        self.flash.clear_at_once();
        self.end_format()
    }
}
