// SPDX-License-Identifier: GPL-2.0

//! Link states of root ports, and a controller that sleeps.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use harness::Hcd;
use model_base::pci::PowerState;
use model_base::usb::Speed;
use model_rig::transfers::bulk_echo;
use model_rig::{Feature, Plugged, Rig};
use usb_devices::{Hub, SourceSink};
use xhci_model::{LinkError, Mishap};

use super::{Controller, Step};

pub(super) const STEPS: &[Step] = &[
    ("link errors", link_errors),
    ("save and restore", save_and_restore),
];

fn echo(rig: &Rig, plugged: &Plugged, speed: Speed) -> Result<()> {
    let session = rig.open(plugged, 1)?;
    bulk_echo(
        &session,
        if speed == Speed::Super { 1024 } else { 512 },
        5000,
    )?;
    session.close()
}

/// Lets root hubs or devices suspend when they are idle, or with -1 keeps them awake.
fn set_idle_delay(rig: &Rig, folders: &[PathBuf], milliseconds: i32) -> Result<()> {
    folders.iter().try_for_each(|folder| {
        let setting = folder.join("power/autosuspend_delay_ms");
        rig.guest.write(setting, &milliseconds.to_string())
    })
}

/// Puts an empty hub of each speed to sleep with the root hubs. Then `wait`s, and wakes them all
/// by plugging a device into a hub, once for each hub.
fn wake_through_hubs(rig: &Rig, wait: impl Fn() -> Result<()>) -> Result<()> {
    let hubs = [
        (rig.plug(Hub::multi_tt(2).boxed())?, Speed::High),
        (rig.plug(Hub::super_speed(2).boxed())?, Speed::Super),
    ];
    let folders = hubs.each_ref().map(|(hub, _)| hub.device.path.clone());
    let root_hubs = hubs.each_ref().map(|(hub, _)| hub.device.root_hub());
    set_idle_delay(rig, &folders, 100)?;
    for (hub, speed) in &hubs {
        set_idle_delay(rig, &root_hubs, 100)?;
        for root_hub in &root_hubs {
            let status = root_hub.join("power/runtime_status");
            rig.guest.wait_for_contents(status, "suspended")?;
        }
        wait()?;
        ensure!(
            rig.port(hub, |port| port.is_suspended())?,
            "the port is awake"
        );
        let plugged = rig.plug_at(hub.at.child(1), SourceSink::new(*speed).boxed())?;
        echo(rig, &plugged, *speed)?;
        set_idle_delay(rig, &root_hubs, -1)?;
        rig.unplug(&plugged)?;
    }
    hubs.iter().try_for_each(|(hub, _)| rig.unplug(hub))
}

/// The controller goes to D3 as well. It is reset only if it cannot restore its state.
fn save_and_restore(rig: &Rig, controller: &Controller) -> Result<()> {
    if !rig.supports(Feature::ControllerSuspend) {
        return Ok(());
    }
    let functions = rig.guest.controllers(Hcd::Xhci)?;
    let control = functions
        .first()
        .context("there is no controller")?
        .join("power/control");
    rig.guest.write(&control, "auto")?;
    wake_through_hubs(rig, || {
        controller.wait(rig, "D3", |board, _| {
            board.config.power_state() == PowerState::D3Hot
        })
    })?;
    let restored = !rig.guest.kernel_log()?.contains("root hub lost power");
    ensure!(restored == controller.chip.restores, "restored: {restored}");
    rig.guest.write(&control, "on")
}

/// Only a warm reset brings the device back.
fn link_errors(rig: &Rig, controller: &Controller) -> Result<()> {
    for error in [LinkError::Inactive, LinkError::ColdAttach] {
        rig.bench.note(&format!("{error:?}"));
        let at = rig.free_root_port(Speed::Super)?;
        controller.model.with(|machine| {
            machine
                .board
                .bus
                .plug(&at, SourceSink::new(Speed::Super).boxed());
            machine
                .controller
                .inject(Mishap::Link(at.ports()[0], error));
        });
        controller.wait_for_faults(rig)?;
        let plugged = rig.find(at, Speed::Super)?;
        echo(rig, &plugged, Speed::Super)?;
        rig.unplug(&plugged)?;
    }
    Ok(())
}
