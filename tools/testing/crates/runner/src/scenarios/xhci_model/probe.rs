// SPDX-License-Identifier: GPL-2.0

//! An xHCI controller that fails the self-test, which only the Rust driver has.

use anyhow::{Result, ensure};
use harness::{Driver, Hcd};
use model_base::usb::Speed;
use model_base::{Fault, Trigger};
use model_rig::Rig;
use model_rig::transfers::bulk_echo;
use usb_devices::SourceSink;
use xhci_model::Command;

use super::{Controller, Step};

pub(super) const STEPS: &[Step] = &[
    ("a probe whose command hangs", |rig, controller| {
        let fault = Fault::CommandHangs { abortable: true };
        refused(rig, controller, fault, "does not run commands")
    }),
    ("a probe whose interrupt is lost", |rig, controller| {
        let fault = Fault::LostInterrupt;
        refused(rig, controller, fault, "interrupt does not arrive")
    }),
];

/// The probe fails with `message` and leaves the controller halted, and the next one works.
fn refused(rig: &Rig, controller: &Controller, fault: Fault, message: &str) -> Result<()> {
    if rig.bench.driver() == Driver::C {
        rig.bench
            .note("left out: the C driver does not test the controller");
        return Ok(());
    }
    rig.guest.unload_driver(Hcd::Xhci)?;
    let kind = Some(Command::NoOp as u8);
    controller.inject(fault, Trigger::Command { kind, skip: 0 });
    rig.guest.insert_driver(Hcd::Xhci)?;
    rig.guest.wait_for_log(message)?;
    ensure!(
        rig.guest.controllers(Hcd::Xhci)?.is_empty(),
        "the driver is bound"
    );
    let running = (controller.model).with(|machine| machine.controller.is_running());
    ensure!(!running, "the controller still runs");

    rig.guest.unload_driver(Hcd::Xhci)?;
    rig.guest.load_driver(Hcd::Xhci)?;
    let plugged = rig.plug(SourceSink::new(Speed::High).boxed())?;
    let session = rig.open(&plugged, 1)?;
    bulk_echo(&session, 512, 5000)?;
    session.close()?;
    rig.unplug(&plugged)
}
