// SPDX-License-Identifier: GPL-2.0

//! Cancelling, stalling, resetting and reconfiguring endpoints.

use agent::cancel::{SubmitAndCancel, Target};
use agent::recovery::{Recover, Upset};
use agent::usbfs::IN;
use anyhow::Result;
use harness::{Bench, Hcd};

use crate::rig::{self, Drive, Keyboard, Port, Speed};

const KEYBOARD_REPORTS: u8 = IN | 1;
const UAS_STATUS: u8 = IN | 2;

pub fn cancel(bench: &Bench, hcd: Hcd) -> Result<()> {
    let keyboard = Keyboard(Port::new(hcd, "1", Speed::High));
    let drive = Drive::new(bench, Port::high_speed(hcd))?;
    let machine = rig::controller(bench.machine(), hcd);
    drive
        .plugged_as_uas(keyboard.plugged(machine))
        .run(|guest| {
            let start = |port: Port, target, rounds, longest_queue| {
                guest.spawn(SubmitAndCancel {
                    device: port.find(guest)?,
                    target,
                    rounds,
                    longest_queue,
                })
            };
            keyboard.check(guest, "a")?;
            drive.check(guest, 1)?;

            // Side by side, so that one endpoint's cancellation meets another's.
            let interrupt = start(keyboard.0, Target::IdleInterrupt(KEYBOARD_REPORTS), 1000, 2)?;
            start(drive.port, Target::IdleBulk(UAS_STATUS), 250, 3)?.wait()?;
            drive.check(guest, 2)?;
            start(drive.port, Target::Control, 250, 3)?.wait()?;
            drive.check(guest, 3)?;
            interrupt.wait()?;
            keyboard.check(guest, "alive")
        })
}

pub fn recovery(bench: &Bench, hcd: Hcd) -> Result<()> {
    let mut drives = vec![Drive::new(bench, Port::high_speed(hcd))?];
    if hcd == Hcd::Xhci {
        drives.push(Drive::new(bench, Port::fastest(hcd))?);
    }
    let machine = rig::controller(bench.machine(), hcd).defer_drivers();
    let machine = drives.iter().fold(machine, |m, drive| drive.plugged(m));
    machine.run(|guest| {
        // The class driver would talk to the disks after each reset and change of configuration.
        guest.unload_module("usb-storage")?;
        guest.load_driver(hcd)?;
        for drive in &drives {
            let disk = drive.port.find(guest)?;
            for upset in Upset::ALL {
                let disk = disk.clone();
                let times = 3;
                guest.call(Recover { upset, times, disk })?;
            }
        }
        guest.load_module("usb-storage", "delay_use=0")?;
        drives.iter().try_for_each(|d| d.check(guest, 1).map(drop))
    })
}
