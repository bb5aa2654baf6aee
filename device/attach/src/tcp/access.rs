//! Where the target listens, and whom it serves.

use std::net::{IpAddr, SocketAddr};
use std::{fs, io};

use flashrig_nvme::fabrics::MAX_NQN;

/// Why NVMe/TCP cannot be offered.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum TcpError {
    #[error(
        "{0} is no loopback address, so other machines could reach the drives; name each host \
         that may connect with --allow-host NQN, or listen on 127.0.0.1"
    )]
    Exposed(IpAddr),

    #[error(
        "{0:?} is no host NQN, which starts with \"nqn.\" and has up to {MAX_NQN} bytes; \
         `nvme show-hostnqn` prints a host's"
    )]
    NotAnNqn(String),

    #[error("cannot listen at {address}: {cause}; give another address, or port 0 for a free port")]
    Listen { address: SocketAddr, cause: io::Error },
}

/// An address to listen at, and the hosts that may connect there.
#[derive(Clone, Debug)]
pub struct TcpAccess {
    pub(super) address: SocketAddr,
    hosts: Vec<String>,
}

impl TcpAccess {
    /// Admits the hosts with these NQNs. With none, the address must be a loopback address, and
    /// the processes of this user and of root are admitted.
    pub fn new(address: SocketAddr, hosts: &[String]) -> Result<Self, TcpError> {
        if let Some(host) = hosts.iter().find(|h| !h.starts_with("nqn.") || h.len() > MAX_NQN) {
            return Err(TcpError::NotAnNqn(host.clone()));
        }
        if hosts.is_empty() && !address.ip().to_canonical().is_loopback() {
            return Err(TcpError::Exposed(address.ip()));
        }
        Ok(Self { address, hosts: hosts.into() })
    }

    pub(super) fn admits_host(&self, nqn: &[u8]) -> bool {
        self.hosts.is_empty() || self.hosts.iter().any(|host| host.as_bytes() == nqn)
    }

    pub(super) fn admits_peer(&self, peer: SocketAddr, local: SocketAddr) -> bool {
        if !self.hosts.is_empty() {
            return true;
        }
        // A listing can miss a socket while others come and go.
        let mut tables = ["/proc/net/tcp", "/proc/net/tcp6"].iter().cycle().take(6);
        let owner = tables.find_map(|path| owner(&fs::read_to_string(path).ok()?, peer, local));
        owner.is_some_and(|uid| uid == 0 || uid == rustix::process::geteuid().as_raw())
    }
}

/// Who has the socket that leads from `from` to `to`, by one of the kernel's tables.
fn owner(table: &str, from: SocketAddr, to: SocketAddr) -> Option<u32> {
    let is = |text, address: SocketAddr| {
        endpoint(text) == Some((address.ip().to_canonical(), address.port()))
    };
    table.lines().find_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        // A socket that its process has closed has no inode, and may be listed as root's.
        [_, near, far, _, _, _, _, uid, _, inode, ..] if inode != "0" => {
            (is(near, from) && is(far, to)).then(|| uid.parse().ok())?
        }
        _ => None,
    })
}

/// An address is listed as 32-bit words in the machine's byte order.
fn endpoint(text: &str) -> Option<(IpAddr, u16)> {
    let (address, port) = text.split_once(':')?;
    let number = u128::from_str_radix(address, 16).ok()?;
    let ip = match address.len() {
        8 => IpAddr::from((number as u32).to_ne_bytes()),
        _ => {
            let words = [96, 64, 32, 0].map(|shift| (number >> shift) as u32);
            let bytes: [u8; 16] = zerocopy::transmute!(words);
            IpAddr::from(bytes)
        }
    };
    Some((ip.to_canonical(), u16::from_str_radix(port, 16).ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_owner_is_that_of_the_peers_open_socket() {
        let mapped = "0000000000000000FFFF00000100007F";
        let table = format!(
            "sl local_address rem_address st tx_queue rx_queue tr tm->when retrnsmt uid timeout inode
             0: 0100007F:1144 0100007F:9C40 01 0:0 00:0 0 1000 0 71
             1: 0100007F:9C40 0100007F:1144 01 0:0 00:0 0 1001 0 72
             2: 0100007F:9C41 0100007F:1144 05 0:0 03:0 0 0 0 0
             3: {mapped}:9C42 {mapped}:1144 01 0:0 00:0 0 1002 0 73"
        );
        let at = |port| SocketAddr::from(([127, 0, 0, 1], port));
        let owners = [40000, 40001, 40002, 40003].map(|port| owner(&table, at(port), at(4420)));
        assert_eq!(owners, [Some(1001), None, Some(1002), None]);
    }
}
