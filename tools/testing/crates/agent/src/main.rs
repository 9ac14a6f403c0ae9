// SPDX-License-Identifier: GPL-2.0

//! The guest's init process.

use std::fs::{self, File};
use std::path::Path;
use std::process;

use agent::{server, system, wait_for, wire};
use anyhow::{Context, Result, bail, ensure};
use rustix::mount::{MountFlags, mount};

const FILE_SYSTEMS: [(&str, &str); 4] = [
    ("devtmpfs", "/dev"),
    ("proc", "/proc"),
    ("sysfs", "/sys"),
    ("debugfs", "/sys/kernel/debug"),
];

fn open_port() -> Result<File> {
    for port in system::entries("/sys/class/virtio-ports")? {
        if system::read(port.join("name")).is_ok_and(|name| name == wire::PORT_NAME) {
            let node = Path::new("/dev").join(system::file_name(&port));
            return Ok(File::options().read(true).write(true).open(node)?);
        }
    }
    bail!("no virtio serial port is named {}", wire::PORT_NAME)
}

fn main() -> Result<()> {
    ensure!(process::id() == 1, "the agent only runs as a guest's init");
    for (kind, path) in FILE_SYSTEMS {
        fs::create_dir_all(path)?;
        mount(kind, path, kind, MountFlags::empty(), None)
            .with_context(|| format!("mounting {path}"))?;
    }
    server::serve(wait_for(open_port)?)
}
