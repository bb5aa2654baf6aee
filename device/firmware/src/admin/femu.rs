//! FEMU's vendor command, so that scripts written for it work.

use flashrig_nvme::Status;
use flashrig_nvme::admin::FemuSwitch;

use super::{Call, Outcome, Reply};

pub(super) fn switch(call: &mut Call) -> Outcome {
    let (key, value) = match FemuSwitch(call.command.cdw10) {
        FemuSwitch::GC_DELAY_ON => ("gc.delay", "true"),
        FemuSwitch::GC_DELAY_OFF => ("gc.delay", "false"),
        FemuSwitch::NAND_DELAY_ON => ("nand.delay", "true"),
        FemuSwitch::NAND_DELAY_OFF => ("nand.delay", "false"),
        FemuSwitch::RESET_COUNTERS => {
            call.firmware.reset_counters();
            return Ok(Reply::Done(0));
        }
        _ => return Err(Status::INVALID_FIELD),
    };
    call.firmware.set(&[(key.into(), value.into())]).map_err(|_| Status::INTERNAL_ERROR)?;
    Ok(Reply::Done(0))
}
