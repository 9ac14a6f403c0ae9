// SPDX-License-Identifier: GPL-2.0

//! `make run`: a disk and a keyboard on each controller, and a shell to try them in.

use std::io::{self, IsTerminal};

use agent::system::Shell;
use anyhow::{Context, Result, ensure};
use harness::{Bench, Driver, Guest, Hcd, KernelKind, Scenario, Settings, Workshop};

use crate::rig::{self, Drive, Keyboard, Port};

const NAME: &str = "run";
const FILE_SYSTEM_MODULES: [&str; 3] = ["vfat", "nls_cp437", "nls_iso8859-1"];
const MOUNT: &str = "mount -t vfat -o codepage=437,iocharset=iso8859-1";
const SHELL: &str = "setsid -c sh -i <>/dev/hvc0 >&0 2>&0 || true";

/// Leaves the file system mounted on `/mnt/NAME`.
fn use_disk(guest: &Guest, name: &str, drive: &Drive) -> Result<()> {
    let node = drive.find(guest)?.node();
    // Mounting it anew empties the page cache, so that the file is read from the disk.
    guest.shell(format!(
        "mkdir -p /mnt/{name}
         mkdosfs {node}
         {MOUNT} {node} /mnt/{name}
         echo 'Written through {name}' | cat - /bin/busybox >/tmp/file
         cp /tmp/file /mnt/{name}/file
         umount /mnt/{name}
         {MOUNT} {node} /mnt/{name}
         cmp /tmp/file /mnt/{name}/file"
    ))?;
    let (image, text) = (drive.image()?, format!("Written through {name}"));
    let arrived = image.chunks(512).any(|s| s.starts_with(text.as_bytes()));
    ensure!(arrived, "the file is not in the host's image of the disk");
    let size = guest.shell(format!("stat -c %s /mnt/{name}/file"))?;
    let size = size.trim();
    println!("{name}: wrote and verified /mnt/{name}/file on {node} ({size} bytes)");
    Ok(())
}

fn demonstrate(bench: &Bench, interactive: bool) -> Result<()> {
    let mut machine = bench.machine().program("/usr/bin/lsusb");
    let mut parts = Vec::new();
    for hcd in Hcd::ALL {
        let drive = Drive::new(bench, Port::fastest(hcd))?;
        let keyboard = Keyboard(Port::high_speed(hcd));
        machine = keyboard.unplugged(drive.plugged(rig::controller(machine, hcd)));
        parts.push((hcd, drive, keyboard));
    }
    for module in FILE_SYSTEM_MODULES {
        machine = machine.module(module, "");
    }
    if interactive {
        machine = machine.terminal();
    }

    machine.run(|guest| {
        let release = guest.read("/proc/sys/kernel/osrelease")?;
        let drivers = match bench.driver() {
            Driver::Rust => "the Rust xhci_hcd and ehci_hcd, and no C host driver",
            Driver::C => "the C host drivers",
        };
        println!("Linux {release} is running {drivers}.\n");
        for (hcd, drive, keyboard) in &parts {
            keyboard.plug(guest)?;
            keyboard.check(guest, "hello")?;
            println!("{}: the keyboard typed \"hello\"", hcd.name());
            use_disk(guest, hcd.name(), drive)?;
        }
        print!("\n$ lsusb -t\n{}", guest.shell("lsusb -t")?);

        if interactive {
            println!("\nThis shell is in the guest. `exit` ends it.");
            guest
                .spawn(Shell(SHELL.into()))?
                .without_time_limit()
                .wait()?;
        }
        Ok(())
    })
}

pub fn run(settings: &Settings) -> Result<()> {
    let workshop = Workshop::prepare(
        settings,
        settings.kernel.unwrap_or(KernelKind::Stock),
        settings.driver.unwrap_or(Driver::Rust),
    )?;
    println!("==> Booting, with {workshop}");
    let interactive = io::stdin().is_terminal() && io::stdout().is_terminal();
    Scenario::new(NAME, move |bench| demonstrate(bench, interactive))
        .run(&workshop)
        .with_context(|| format!("see {}", workshop.log(NAME).display()))
}
