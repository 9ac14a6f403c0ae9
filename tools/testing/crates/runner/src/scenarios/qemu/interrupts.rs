// SPDX-License-Identifier: GPL-2.0

//! xHCI's three kinds of interrupt.

use anyhow::{Context, Result, ensure};
use harness::{Bench, Guest, Hcd};

use super::ensure_no_resets;
use crate::rig::{Drive, Port};

struct Mode {
    name: &'static str,
    /// Leaves the controller with this mode as its best.
    properties: &'static str,
    /// How the name of the interrupt chip starts, in `/proc/interrupts`.
    chip: &'static str,
}

const MODES: [Mode; 3] = [
    Mode {
        name: "msix",
        properties: "msix=on,msi=on",
        chip: "PCI-MSIX-",
    },
    Mode {
        name: "msi",
        properties: "msix=off,msi=on",
        chip: "PCI-MSI-",
    },
    Mode {
        name: "intx",
        properties: "msix=off,msi=off",
        chip: "IO-APIC",
    },
];

/// Adds up the interrupts that came through `chip` to the xHCI driver, on both CPUs.
fn count(interrupts: &str, chip: &str) -> u64 {
    interrupts
        .lines()
        .filter(|line| line.contains(chip) && line.contains("xhci"))
        .flat_map(|line| line.split_whitespace().skip(1).take(2))
        .filter_map(|number| number.parse::<u64>().ok())
        .sum()
}

fn check(guest: &Guest, mode: &Mode, drive: &Drive) -> Result<()> {
    let before = guest.read("/proc/interrupts")?;
    drive.check(guest, 1)?;
    let after = guest.read("/proc/interrupts")?;
    ensure!(
        count(&after, mode.chip) > count(&before, mode.chip),
        "the I/O caused no interrupt of this kind:\n{after}"
    );
    Ok(())
}

pub fn each_mode(bench: &Bench) -> Result<()> {
    let mut machine = bench.machine().driver(Hcd::Xhci);
    let mut drives = Vec::new();
    for mode in &MODES {
        let port = Port {
            controller: mode.name,
            ..Port::fastest(Hcd::Xhci)
        };
        let drive = Drive::new(bench, port)?;
        let controller = format!("qemu-xhci,id={},{}", mode.name, mode.properties);
        machine = drive.plugged(machine.device(controller));
        drives.push(drive);
    }
    machine.run(|guest| {
        // Once all have enumerated, only the disk in use causes interrupts.
        drives.iter().try_for_each(|d| d.find(guest).map(drop))?;
        for (mode, drive) in MODES.iter().zip(&drives) {
            check(guest, mode, drive).context(mode.name)?;
        }
        ensure_no_resets(guest)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mode_counts_only_its_own_lines() {
        let interrupts = "  4:  70  1  IO-APIC   4-edge      ttyS0\n\
                           22:   3  4  IO-APIC  22-fasteoi   xhci-hcd:usb5\n\
                           27:  10  0  PCI-MSIX-0000:00:01.0   0-edge      xhci_hcd\n\
                           28:   0 20  PCI-MSIX-0000:00:01.0   1-edge      xhci_hcd\n\
                           29:   5  6  PCI-MSI-0000:00:02.0   0-edge      xhci_hcd\n";
        assert_eq!(MODES.map(|mode| count(interrupts, mode.chip)), [30, 11, 7]);
    }
}
