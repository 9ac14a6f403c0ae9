// SPDX-License-Identifier: GPL-2.0

//! Devices at each speed, behind hubs, and on a companion controller.

use agent::usb::WaitUntilGone;
use anyhow::{Context, Result, ensure};
use harness::{Bench, Guest, Hcd};

use super::ensure_no_resets;
use crate::rig::{self, Drive, Keyboard, Port, Speed};

const EVERY_LETTER: &str = "thequickbrownfoxjumpsoverthelazydog";

fn unplug(guest: &Guest, port: Port) -> Result<()> {
    let device = port.find(guest)?;
    guest.unplug(&port.id())?;
    guest.call(WaitUntilGone(device))
}

pub fn keyboard(bench: &Bench, hcd: Hcd) -> Result<()> {
    let first = Keyboard(Port::high_speed(hcd));
    let second = Keyboard(match hcd {
        Hcd::Xhci => Port::new(hcd, "1", Speed::Full),
        Hcd::Ehci => Port::new(hcd, "6", Speed::High),
    });
    let machine = rig::controller(bench.machine(), hcd);
    first.plugged(machine).run(|guest| {
        // More reports than one ring segment has TRBs.
        first.check(guest, &EVERY_LETTER.repeat(4))?;
        second.plug(guest)?;
        second.check(guest, EVERY_LETTER)?;
        unplug(guest, second.0)?;
        first.check(guest, "still")?;
        ensure_no_resets(guest)
    })
}

/// Five hubs are as many as USB allows, and fill the route string.
pub fn hubs(bench: &Bench) -> Result<()> {
    let port = |path| Port::new(Hcd::Xhci, path, Speed::Full);
    let hubs = ["2", "2.8", "2.8.3", "2.8.3.5", "2.8.3.5.1"].map(port);
    let deepest = Drive::new(bench, port("2.8.3.5.1.7"))?;
    let midway = Drive::new(bench, port("2.8.4"))?;
    let keyboard = Keyboard(port("2.8.3.5.1.2"));

    let mut machine = rig::controller(bench.machine(), Hcd::Xhci);
    for hub in hubs {
        machine = machine.device(hub.device("usb-hub").to_string());
    }
    let machine = keyboard.plugged(machine);
    deepest.plugged(midway.plugged(machine)).run(|guest| {
        let name = deepest.port.find(guest)?.name();
        ensure!(name.ends_with(deepest.port.path), "the disk is {name}");
        deepest.check(guest, 1)?;
        midway.check(guest, 2)?;
        keyboard.check(guest, "deep")?;

        unplug(guest, deepest.port)?;
        deepest.plug(guest)?;
        deepest.check(guest, 3).context("after replugging")?;
        ensure_no_resets(guest)?;

        unplug(guest, hubs[2])?;
        midway.check(guest, 4).context("after losing a branch")?;
        Ok(())
    })
}

pub fn companion(bench: &Bench) -> Result<()> {
    let port = |path| Port::new(Hcd::Ehci, path, Speed::High);
    let keyboard = Keyboard(Port {
        speed: Speed::Full,
        host_driver: "uhci_hcd",
        ..port("1")
    });
    let neighbour = Drive::new(bench, port("2"))?;
    let successor = Drive::new(bench, port("1"))?;

    let machine = bench
        .machine()
        .driver(Hcd::Ehci)
        .spare_module("uhci-hcd")
        .device("ich9-usb-ehci1,id=ehci,addr=1d.7,multifunction=on")
        .device("ich9-usb-uhci1,masterbus=ehci.0,firstport=0,addr=1d.0,multifunction=on")
        .device("ich9-usb-uhci2,masterbus=ehci.0,firstport=2,addr=1d.1")
        .device("ich9-usb-uhci3,masterbus=ehci.0,firstport=4,addr=1d.2");
    let machine = successor.unplugged(neighbour.plugged(keyboard.plugged(machine)));
    machine.run(|guest| {
        guest.load_module("uhci-hcd", "")?;
        keyboard.check(guest, "handed")?;
        neighbour.check(guest, 1)?;

        unplug(guest, keyboard.0)?;
        successor.plug(guest)?;
        successor.check(guest, 2).context("taking the port back")?;

        unplug(guest, successor.port)?;
        keyboard.plug(guest)?;
        keyboard.check(guest, "again")?;
        ensure_no_resets(guest)
    })
}
