// SPDX-License-Identifier: GPL-2.0

//! The scenarios that any profile can run.

use anyhow::Result;
use harness::{Hcd, Scenario};
use model_base::Controller;
use model_base::usb::Speed;

use crate::{Place, Profile, Rig, enumeration, faults, transfers, usbtest};

/// Every speed and both kinds of translator, with as few devices as that takes.
fn main_positions(hcd: Hcd) -> Vec<(Speed, Place)> {
    let mut positions = vec![
        (Speed::High, Place::Root),
        (Speed::Full, Place::MultiTtHub),
        (Speed::Low, Place::Hub),
    ];
    if hcd == Hcd::Xhci {
        positions.insert(0, (Speed::Super, Place::Root));
    }
    positions
}

fn other_positions(rig: &Rig) -> Vec<(Speed, Place)> {
    let mut positions = rig.positions();
    positions.retain(|position| !main_positions(rig.hcd).contains(position));
    positions
}

/// Runs `usbtest`, the echoes and the faults on a device in each position.
fn exercise(rig: &Rig, positions: &[(Speed, Place)]) -> Result<()> {
    positions.iter().try_for_each(|&position| {
        rig.with_device(position, |specimen| {
            usbtest::run_all(rig, specimen)?;
            transfers::echoes(rig, specimen)?;
            faults::on_transfers(rig, specimen)
        })
    })
}

fn special_devices(rig: &Rig) -> Result<()> {
    enumeration::every_device(rig)?;
    transfers::chosen_endpoints(rig)?;
    transfers::streams(rig)
}

impl<C: Controller> Profile<C> {
    /// `…-speeds`: all checks, at each speed and behind each kind of translator once.
    pub fn speeds(&self) -> Scenario {
        self.scenario("speeds", |rig| exercise(rig, &main_positions(rig.hcd)))
    }

    /// `…-places`: all checks, in the positions that [`Self::speeds`] leaves out.
    pub fn places(&self) -> Scenario {
        self.scenario("places", |rig| exercise(rig, &other_positions(rig)))
    }

    /// `…-devices`: every device enumerates, and those that `usbtest` cannot use move data.
    pub fn devices(&self) -> Scenario {
        self.scenario("devices", special_devices)
    }

    /// `…-brief`: what [`Self::devices`] does, and all checks at the highest speed and behind a
    /// translator, in one boot.
    pub fn brief(&self) -> Scenario {
        self.scenario("brief", |rig| {
            special_devices(rig)?;
            exercise(
                rig,
                &[main_positions(rig.hcd)[0], (Speed::Full, Place::Hub)],
            )
        })
    }
}
