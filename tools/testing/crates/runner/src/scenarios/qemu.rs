// SPDX-License-Identifier: GPL-2.0

//! Scenarios on QEMU's own controllers and devices.

use agent::usb::Find;
use anyhow::{Result, ensure};
use harness::{Bench, Hcd, Scenario};

fn enumerate(bench: &Bench, hcd: Hcd) -> Result<()> {
    let controller = match hcd {
        Hcd::Xhci => "qemu-xhci",
        Hcd::Ehci => "usb-ehci",
    };
    let machine = bench.machine().driver(hcd).device(controller);
    machine.device("usb-kbd,port=1").run(|guest| {
        let keyboard = guest.call(Find::Ports("1".into()))?;
        ensure!(keyboard.host_driver == hcd.pci_driver());
        let product = guest.shell(format!("cat {}/product", keyboard.path.display()))?;
        ensure!(product == "QEMU USB Keyboard\n");
        Ok(())
    })
}

pub fn scenarios() -> Vec<Scenario> {
    let scenario = |hcd: Hcd| {
        Scenario::new(format!("{}-enumerate", hcd.name()), move |bench| {
            enumerate(bench, hcd)
        })
    };
    Hcd::ALL.map(scenario).into()
}
