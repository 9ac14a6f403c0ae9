// SPDX-License-Identifier: GPL-2.0

//! Scenarios on QEMU's own controllers and devices.

mod disk;
mod endpoint;
mod interrupts;
mod network;
mod power;
mod removal;
mod topology;

use anyhow::{Result, bail};
use harness::{Bench, Guest, Hcd, Scenario};

type Body = fn(&Bench, Hcd) -> Result<()>;

/// The slowest come first, so that the guests that run side by side end together.
const ON_BOTH: &[(&str, Body)] = &[
    ("unplug", removal::unplug),
    ("cancel", endpoint::cancel),
    ("reload", removal::reload),
    ("disk", disk::sizes),
    ("recovery", endpoint::recovery),
    ("autosuspend", power::autosuspend),
    ("keyboard", topology::keyboard),
];

pub fn scenarios() -> Vec<Scenario> {
    let mut table = Vec::new();
    for &(name, body) in ON_BOTH {
        table.extend(
            Hcd::ALL
                .map(|hcd| Scenario::new(format!("{}-{name}", hcd.name()), move |b| body(b, hcd))),
        );
    }
    table.extend([
        Scenario::new("xhci-hubs", topology::hubs),
        Scenario::new("xhci-network", network::transfer),
        Scenario::new("xhci-interrupts", interrupts::each_mode),
        Scenario::new("xhci-link-quirk", disk::link_quirk),
        Scenario::new("ehci-companion", topology::companion),
    ]);
    table
}

/// Class drivers get over a failed transfer by resetting the device, which would hide the failure.
fn ensure_no_resets(guest: &Guest) -> Result<()> {
    let log = guest.kernel_log()?;
    let is_reset = |line: &&str| line.contains(": reset ") && line.contains("USB device number");
    match log.lines().find(is_reset) {
        Some(line) => bail!("a device had to be reset: {line}"),
        None => Ok(()),
    }
}
