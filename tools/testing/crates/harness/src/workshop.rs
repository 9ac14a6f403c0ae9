// SPDX-License-Identifier: GPL-2.0

//! What all the guests of one run are made from.

use std::fmt;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::initramfs::Initramfs;
use crate::kernel::Kernel;
use crate::settings::{Accelerator, Driver, KernelKind, Settings};
use crate::{accelerator, tool};

/// A kernel, a set of host drivers and a root file system, all built and ready to boot.
pub struct Workshop {
    pub(crate) driver: Driver,
    pub(crate) kernel: Kernel,
    pub(crate) accelerator: Accelerator,
    pub(crate) initramfs: Initramfs,
    pub(crate) settings: Settings,
    logs: PathBuf,
}

fn build_agent(settings: &Settings) -> Result<Vec<u8>> {
    tool::bytes(
        Command::new(settings.script("cargo"))
            .args(["rustc", "--quiet", "--package=agent", "--bin=agent", "--"])
            .args(["-Ctarget-feature=+crt-static", "-Cstrip=symbols"]),
    )?;
    Ok(fs::read(settings.output.join("cargo/debug/agent"))?)
}

impl Workshop {
    pub fn prepare(settings: &Settings, kernel: KernelKind, driver: Driver) -> Result<Self> {
        let logs = settings.output.join(format!("logs/{kernel}-{driver}"));
        fs::create_dir_all(&logs)?;
        let kernel = Kernel::prepare(settings, kernel, driver)?;
        Ok(Self {
            driver,
            initramfs: Initramfs::new(build_agent(settings)?)?,
            accelerator: accelerator::choose(settings, &kernel.image)?,
            kernel,
            settings: settings.clone(),
            logs,
        })
    }

    /// Where the scenario of this name leaves its console log.
    pub fn log(&self, scenario: &str) -> PathBuf {
        self.logs
            .join(format!("{}.log", scenario.replace('/', "-")))
    }
}

impl fmt::Display for Workshop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "DRIVER={} KERNEL={} ACCEL={}",
            self.driver, self.kernel.kind, self.accelerator
        )
    }
}
