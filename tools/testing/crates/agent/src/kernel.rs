// SPDX-License-Identifier: GPL-2.0

//! Kernel modules, and the kernel's leak detector.

use std::ffi::CString;
use std::fs::{self, File};
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use rustix::io::Errno;
use rustix::system::{delete_module, finit_module};
use serde::{Deserialize, Serialize};

use crate::{Command, Job, system};

#[derive(Debug, Serialize, Deserialize)]
pub struct LoadModule {
    pub path: PathBuf,
    pub parameters: String,
}

impl Command for LoadModule {
    type Output = ();

    fn run(self, _: &Job) -> Result<()> {
        let parameters = CString::new(self.parameters)?;
        Ok(finit_module(File::open(self.path)?, &parameters, 0)?)
    }
}

/// Unloads a module, if it is loaded.
#[derive(Debug, Serialize, Deserialize)]
pub struct UnloadModule(pub String);

impl Command for UnloadModule {
    type Output = ();

    fn run(self, _: &Job) -> Result<()> {
        match delete_module(&CString::new(self.0)?, libc::O_NONBLOCK) {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

/// Counts a loaded module's symbols whose names are mangled in Rust's way.
#[derive(Debug, Serialize, Deserialize)]
pub struct CountRustSymbols(pub String);

impl Command for CountRustSymbols {
    type Output = usize;

    fn run(self, _: &Job) -> Result<usize> {
        let symbols = fs::read_to_string("/proc/kallsyms")?;
        Ok(count_rust_symbols(&symbols, &self.0))
    }
}

fn count_rust_symbols(kallsyms: &str, module: &str) -> usize {
    let owner = format!("\t[{module}]");
    kallsyms
        .lines()
        .filter(|line| line.ends_with(&owner) && line.contains(" _R"))
        .count()
}

/// Returns kmemleak's report, which is empty if nothing has leaked.
#[derive(Debug, Serialize, Deserialize)]
pub struct ScanForLeaks;

impl Command for ScanForLeaks {
    type Output = String;

    fn run(self, _: &Job) -> Result<String> {
        const KMEMLEAK: &str = "/sys/kernel/debug/kmemleak";
        /// Kmemleak reports no object younger than five seconds.
        const MINIMUM_AGE: Duration = Duration::from_millis(5100);

        // Nor does it report an object until two scans have seen the same contents.
        let ageing = thread::spawn(|| thread::sleep(MINIMUM_AGE));
        system::write(KMEMLEAK, "scan")?;
        ageing.join().expect("sleeping does not panic");
        system::write(KMEMLEAK, "scan")?;
        system::read(KMEMLEAK)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_modules_own_rust_symbols_count() {
        let kallsyms = "ffffffff81000000 T _RNvCs1_6kernel5print\n\
                        ffffffffc0001000 t _RNvCs2_8xhci_hcd5probe\t[xhci_hcd]\n\
                        ffffffffc0002000 t init_module\t[xhci_hcd]\n\
                        ffffffffc0003000 t ehci_irq\t[ehci_hcd]\n";
        assert_eq!(count_rust_symbols(kallsyms, "xhci_hcd"), 1);
        assert_eq!(count_rust_symbols(kallsyms, "ehci_hcd"), 0);
    }
}
