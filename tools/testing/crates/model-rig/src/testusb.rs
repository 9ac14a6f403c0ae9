// SPDX-License-Identifier: GPL-2.0

//! The kernel's `testusb`, which asks the `usbtest` driver to run a case.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Result, bail, ensure};
use harness::{Bench, Settings};

/// Compiles the program from the kernel's source.
pub(crate) fn build(bench: &Bench) -> Result<PathBuf> {
    let kernel = Settings::from_environment()?.script("kernel");
    let source = (Command::new(kernel).arg("source").stderr(Stdio::inherit())).output()?;
    ensure!(source.status.success(), "cannot find the kernel's source");
    let source = String::from_utf8(source.stdout)?;

    let program = bench.scratch("testusb");
    let status = Command::new("cc")
        .args(["-static-pie", "-pthread", "-s", "-w", "-o"])
        .arg(&program)
        .arg(Path::new(source.trim()).join("tools/usb/testusb.c"))
        .status()?;
    ensure!(status.success(), "cannot compile testusb: {status}");
    Ok(program)
}

/// Judges the output for one case. The exit status is 0 whatever happens, and a case that the
/// driver does not support prints nothing.
pub(crate) fn judge(case: u8, output: &str) -> Result<()> {
    if output.contains(&format!(" test {case}, ")) {
        return Ok(());
    }
    match output.split_once("--> ") {
        Some((_, error)) => bail!("error {}", error.trim()),
        None => bail!("not supported"),
    }
}

#[cfg(test)]
mod tests {
    use super::judge;

    #[test]
    fn only_a_timing_for_the_case_is_a_pass() {
        let verdict = |output| judge(1, output).map_err(|error| error.to_string());
        assert_eq!(
            verdict("/dev/bus/usb/001/002 test 1,    0.004 secs\n"),
            Ok(())
        );
        assert_eq!(
            verdict("/dev/bus/usb/001/002 test 1 --> 32 (Broken pipe)\n"),
            Err("error 32 (Broken pipe)".into())
        );
        assert_eq!(verdict(""), Err("not supported".into()));
        assert!(verdict("/dev/bus/usb/001/002 test 11,    0.004 secs\n").is_err());
    }
}
