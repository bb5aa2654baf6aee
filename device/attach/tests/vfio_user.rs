//! A guest's accesses to the PCI function, of any size and alignment, as QEMU passes them on.

use flashrig_attach::Runner;
use flashrig_firmware::{Firmware, Profile};
use flashrig_fuzz::{number, pick};

const REGISTERS: u32 = 0;
const CONFIG: u32 = 7;

#[test]
fn fuzz_pci_regions() {
    let dir = tempfile::tempdir().unwrap();
    let drive = Firmware::new(&Profile::default(), "test", true).unwrap();
    let (mut runner, socket) = (Runner::new(vec![drive], 1).unwrap(), dir.path().join("drive"));
    runner.serve_vfio_user(0, &socket).unwrap();
    let remote = runner.remote();
    let runner = std::thread::spawn(move || runner.run());
    let mut client = vfio_user::Client::new(&socket).unwrap();
    flashrig_fuzz::run(50, |random| {
        for _ in 0..50 {
            let region = pick(random, &[REGISTERS, REGISTERS, 2, 4, CONFIG, CONFIG]);
            let (size, bytes) = (client.region(region).unwrap().size, random.usize(..=8));
            let offsets = [random.u64(..0x80), random.u64(..0x10) * 4, number(random)];
            let offset = pick(random, &offsets).min(size - bytes as u64);
            let data = &mut number(random).to_le_bytes()[..bytes];
            match random.u8(..3) {
                0 => client.region_read(region, offset, data).unwrap(),
                _ => client.region_write(region, offset, data).unwrap(),
            }
        }
        let [mut identity, mut version] = [[0; 4]; 2];
        client.region_read(CONFIG, 0, &mut identity).unwrap();
        client.region_read(REGISTERS, 8, &mut version).unwrap();
        assert_eq!((identity, version), ([0x34, 0x12, 0x1a, 0x0f], [0, 4, 1, 0]));
        client.reset().unwrap();
        true
    });
    remote.stop();
    runner.join().unwrap();
}
