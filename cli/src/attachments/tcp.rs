//! NVMe/TCP controllers.

use std::ffi::OsString;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use flashrig_attach::{Runner, TcpAccess};
use flashrig_firmware::Firmware;
use flashrig_images::{QemuNeeds, RunDir, VmConfig};
use serde_json::{Value, json};

use super::{Attachment, Offer, strings};
use crate::exit::wrong_input;

/// The port that is assigned to NVMe over Fabrics.
const USUAL_PORT: u16 = 4420;
/// Where a guest with QEMU's user network finds the host's 127.0.0.1, and its own address there.
const HOST: &str = "10.0.2.2";
const GUEST: &str = "10.0.2.15/24";

#[derive(clap::Args)]
#[group(skip)]
pub(crate) struct Options {
    /// Offer NVMe/TCP at IP:PORT, at an IP's port 4420, or at a PORT of 127.0.0.1; port 0 picks a
    /// free one
    #[arg(long, value_name = "ADDR", group = "attachment", value_parser = parse_address)]
    pub(crate) tcp: Option<SocketAddr>,

    /// Admit the NVMe/TCP host of this name, and no unnamed one; can be repeated, and is needed for
    /// any address but loopback
    #[arg(long, value_name = "NQN", requires = "tcp")]
    allow_host: Vec<String>,
}

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let on_loopback = |port: &str| Some((Ipv4Addr::LOCALHOST, port.parse().ok()?).into());
    on_loopback(text.strip_prefix("localhost:").unwrap_or(text))
        .or(text.parse().ok())
        .or(text.parse::<IpAddr>().ok().map(|ip| (ip, USUAL_PORT).into()))
        .ok_or("give a port up to 65535, an IP address or both, such as 127.0.0.1:4420")
}

impl Options {
    /// Finds mistakes before the drives are built.
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        self.access().map(drop)
    }

    fn access(&self) -> anyhow::Result<Option<TcpAccess>> {
        let access = self.tcp.map(|address| TcpAccess::new(address, &self.allow_host));
        access.transpose().map_err(wrong_input)
    }

    pub(crate) fn offer(&self, runner: &mut Runner) -> anyhow::Result<Option<Offer>> {
        let Some(access) = self.access()? else { return Ok(None) };
        let address = runner.serve_tcp(access).map_err(wrong_input)?;
        let (ip, port) = (address.ip(), address.port());
        let names: Vec<_> = runner.drives().iter().map(Firmware::nqn).collect();
        let mut advice = "run this as root on the host, after `modprobe nvme-tcp`".to_owned();
        if ip == Ipv4Addr::LOCALHOST {
            advice += &format!("; in a guest with QEMU's user network, the address is {HOST}");
        } else if ip.is_unspecified() {
            advice += &format!(", with an address of this machine in place of {ip}");
        }
        let paste = names.iter().map(|nqn| connect_line(ip, port, nqn) + "\n").collect();
        Ok(Some(Offer { facts: json!({"port": port, "subsystems": names}), advice, paste }))
    }
}

fn connect_line(ip: impl std::fmt::Display, port: impl std::fmt::Display, nqn: &str) -> String {
    format!("nvme connect -t tcp -a {ip} -s {port} -n {nqn}")
}

pub(crate) struct Tcp;

impl Attachment for Tcp {
    fn qemu_needs(&self) -> QemuNeeds {
        QemuNeeds::Basic
    }

    fn serve_args(&self, _: &RunDir) -> Vec<OsString> {
        vec!["--tcp=0".into()]
    }

    fn connect(&self, facts: &Value, config: &mut VmConfig) -> anyhow::Result<()> {
        let network = ["-netdev", "user,id=fabric,ipv6=off"];
        let card = ["-device", "virtio-net-pci,netdev=fabric,romfile="];
        config.qemu_args.extend(network.into_iter().chain(card).map(Into::into));
        config.modules.extend(["virtio_net".into(), "nvme-tcp".into()]);
        config.setup.push(format!(
            "wait_for /sys/class/net/eth0; ip address add {GUEST} dev eth0; ip link set eth0 up"
        ));
        for (number, nqn) in strings(&facts["subsystems"]).enumerate() {
            // After a power cut, Linux would otherwise wait 10 s.
            config.setup.push(connect_line(HOST, &facts["port"], nqn) + " --reconnect-delay=1");
            config.wait_for.push(format!("/dev/nvme{number}n1"));
        }
        Ok(())
    }
}
