//! A drive as a PCIe function, over vfio-user.
//!
//! Doorbell writes are trapped, which lets an idle drive sleep. A busy one polls the host's shadow
//! doorbells, so that no message crosses the socket.

mod bus;
mod config_space;
mod connection;
mod function;
mod msi_x;
mod wire;

use std::convert::Infallible;
use std::os::unix::net::UnixListener;
use std::time::Duration;
use std::{io, thread};

use flashrig_firmware::{Firmware, Pcie, Port};

use self::bus::ClientBus;
use self::connection::{Connection, Exchange};
use self::function::Function;
use crate::inbox::Remote;

/// Gives the drive a controller, and starts the thread that serves one client after another. If it
/// `collects_interrupts`, they wait for [`take_interrupts`] and go to no event file.
pub(crate) fn spawn(
    listener: UnixListener,
    drive: usize,
    firmware: &mut Firmware,
    remote: Remote,
    collects_interrupts: bool,
) -> io::Result<Port> {
    let mut function = Function::new(drive, firmware, remote, collects_interrupts)?;
    let port = function.port;
    let run = move || {
        loop {
            let Ok(connection) = Connection::accept(&listener) else {
                // Descriptors have run out, and may come back.
                thread::sleep(Duration::from_millis(20));
                continue;
            };
            let Err(cause) = serve(connection, &mut function);
            log::debug!("drive {drive} dropped its vfio-user client: {cause}");
            if function.unplug().is_err() {
                return;
            }
        }
    };
    thread::Builder::new().name(format!("vfio-user-{drive}")).spawn(run).map(|_| port)
}

/// The vectors that a controller has raised since the last call, each once.
pub(crate) fn take_interrupts(firmware: &mut Firmware, port: Port) -> impl Iterator<Item = u16> {
    firmware.transport::<Pcie<ClientBus>>(port).bus().interrupts.take_collected()
}

fn serve(mut connection: Connection, function: &mut Function) -> io::Result<Infallible> {
    let mut exchange = Exchange::default();
    loop {
        connection.receive(&mut exchange)?;
        let outcome = function.handle(&mut exchange);
        connection.answer(&mut exchange, outcome)?;
    }
}
