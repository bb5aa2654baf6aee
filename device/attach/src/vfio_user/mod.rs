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

use flashrig_firmware::Firmware;

use self::connection::{Connection, Exchange};
use self::function::Function;
use crate::inbox::Remote;

/// Gives the drive a controller, and starts the thread that serves one client after another.
pub(crate) fn spawn(
    listener: UnixListener,
    drive: usize,
    firmware: &mut Firmware,
    remote: Remote,
) -> io::Result<()> {
    let mut function = Function::new(drive, firmware, remote)?;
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
    thread::Builder::new().name(format!("vfio-user-{drive}")).spawn(run).map(drop)
}

fn serve(mut connection: Connection, function: &mut Function) -> io::Result<Infallible> {
    let mut exchange = Exchange::default();
    loop {
        connection.receive(&mut exchange)?;
        let outcome = function.handle(&mut exchange);
        connection.answer(&mut exchange, outcome)?;
    }
}
