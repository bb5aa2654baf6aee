//! The discovery controller. Its log lists every drive, and never changes.

use std::net::SocketAddr;

use flashrig_firmware::Firmware;
use flashrig_nvme::Status;
use flashrig_nvme::admin::AdminOpcode;
use flashrig_nvme::fabrics::{ANY_CONTROLLER, DISCOVERY_LOG, DiscoveryEntry, DiscoveryHeader};
use flashrig_nvme::identify::{Cns, padded};
use flashrig_nvme::logs::{LogCdw10, LogPage};
use zerocopy::IntoBytes;

use super::Target;
use super::capsule::Capsule;

/// A controller ID for a host, given its port. Linux wants its own to differ.
pub(super) fn controller_id(peer: SocketAddr) -> u16 {
    const FIRST_RESERVED: u16 = 0xfff0;
    peer.port() % FIRST_RESERVED
}

/// Returns a command's data. The host has reached the target at `local`.
pub(super) fn run(
    target: &Target,
    (local, peer): (SocketAddr, SocketAddr),
    capsule: &Capsule,
) -> Result<Vec<u8>, Status> {
    let command = &capsule.command;
    match AdminOpcode(command.opcode) {
        AdminOpcode::KEEP_ALIVE => Ok(Vec::new()),
        AdminOpcode::IDENTIFY if Cns(command.cdw10 as u8) == Cns::CONTROLLER => {
            let identity = Firmware::identify_discovery(controller_id(peer));
            capsule.holds(size_of_val(&identity)).map(|()| identity.as_bytes().into())
        }
        AdminOpcode::GET_LOG_PAGE => {
            if LogPage(LogCdw10::from(command.cdw10).lid()) != DISCOVERY_LOG {
                return Err(Status::INVALID_LOG_PAGE);
            }
            let (offset, bytes) = (command.log_offset() as usize, command.log_bytes() as usize);
            capsule.holds(bytes)?;
            let log = log(target, local);
            let rest = log.get(offset..).filter(|_| offset.is_multiple_of(4));
            let mut data = rest.ok_or(Status::INVALID_FIELD)?.to_vec();
            data.resize(bytes, 0);
            Ok(data)
        }
        AdminOpcode::IDENTIFY | AdminOpcode::GET_FEATURES | AdminOpcode::SET_FEATURES => {
            Err(Status::INVALID_FIELD)
        }
        _ => Err(Status::INVALID_OPCODE),
    }
}

fn log(target: &Target, local: SocketAddr) -> Vec<u8> {
    let mut header = DiscoveryHeader::default();
    (header.genctr, header.numrec) = (1, target.subsystems.len() as u64);
    let mut log = header.as_bytes().to_vec();

    let ip = local.ip().to_canonical();
    let mut entry = DiscoveryEntry::default();
    (entry.trtype, entry.subtype) = (DiscoveryEntry::TCP, DiscoveryEntry::NVM_SUBSYSTEM);
    entry.adrfam = if ip.is_ipv4() { DiscoveryEntry::IPV4 } else { DiscoveryEntry::IPV6 };
    (entry.portid, entry.cntlid) = (1, ANY_CONTROLLER);
    entry.asqsz = Firmware::FABRICS_QUEUE_ENTRIES;
    entry.traddr = padded(&ip.to_string(), b' ');
    entry.trsvcid = padded(&local.port().to_string(), b' ');
    for subsystem in &target.subsystems {
        entry.subnqn = padded(&subsystem.nqn, 0);
        log.extend_from_slice(entry.as_bytes());
    }
    log
}
