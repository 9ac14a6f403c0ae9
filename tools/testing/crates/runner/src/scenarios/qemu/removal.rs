// SPDX-License-Identifier: GPL-2.0

//! Taking the device or the driver away in the middle of I/O.

use agent::disk::{ChurnUntilGone, Extent, Layout};
use agent::usb::WaitUntilGone;
use anyhow::{Context, Result};
use harness::{Bench, Guest, Hcd};

use crate::rig::{self, Drive, Keyboard, Port, Speed};

/// Checks the disk, keeps it busy, and calls `remove`, which must end the I/O with an error.
fn interrupt_io(
    guest: &Guest,
    drive: &Drive,
    round: usize,
    remove: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let device = drive.port.find(guest)?;
    let seed = 1000 * round as u64;
    let disk = drive.check(guest, seed)?;
    let extent = Extent {
        first_sector: 1024,
        sectors: [1, 64, 512][round % 3],
        seed,
        layout: [Layout::Scattered, Layout::Contiguous(0)][round % 2],
    };
    let churn = guest.start(ChurnUntilGone(disk, extent))?;
    remove()?;
    churn.wait()?;
    guest.call(WaitUntilGone(device))
}

pub fn unplug(bench: &Bench, hcd: Hcd) -> Result<()> {
    let drives = [
        Drive::new(bench, Port::fastest(hcd))?,
        Drive::new(bench, Port::high_speed(hcd))?,
    ];
    let machine = rig::controller(bench.machine(), hcd);
    let machine = drives.iter().fold(machine, |m, drive| drive.unplugged(m));
    machine.run(|guest| {
        let drive = |round: usize| &drives[round % drives.len()];
        drive(0).plug(guest)?;
        for round in 0..20 {
            // The next disk enumerates while this one is in use.
            drive(round + 1).plug(guest)?;
            let pull = || guest.unplug(&drive(round).port.id());
            interrupt_io(guest, drive(round), round, pull)
                .with_context(|| format!("in round {round}"))?;
        }
        drive(20).check(guest, 1).map(drop)
    })
}

pub fn reload(bench: &Bench, hcd: Hcd) -> Result<()> {
    let drive = Drive::new(bench, Port::fastest(hcd))?;
    let keyboard = Keyboard(Port::new(hcd, "3", Speed::High));
    let machine = rig::controller(bench.machine(), hcd);
    drive.plugged(keyboard.plugged(machine)).run(|guest| {
        for round in 0..10 {
            interrupt_io(guest, &drive, round, || guest.unload_driver(hcd))
                .and_then(|()| guest.load_driver(hcd))
                .with_context(|| format!("in round {round}"))?;
        }
        drive.check(guest, 1)?;
        keyboard.check(guest, "alive")
    })
}
