// SPDX-License-Identifier: GPL-2.0

//! Running programs on the host.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// Returns a program's output. Its progress and its errors go to the user.
pub fn bytes(command: &mut Command) -> Result<Vec<u8>> {
    let result = command.stderr(Stdio::inherit()).output();
    let program = command.get_program().to_string_lossy();
    let result = result.with_context(|| format!("cannot run {program}"))?;
    ensure!(result.status.success(), "{program}: {}", result.status);
    Ok(result.stdout)
}

/// Like [`bytes`], for text.
pub fn text(command: &mut Command) -> Result<String> {
    Ok(String::from_utf8(bytes(command)?)?.trim().to_owned())
}
