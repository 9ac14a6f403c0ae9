// SPDX-License-Identifier: GPL-2.0

//! The messages between the host and the agent: one line of JSON each, on a virtio serial port.

use std::any::type_name;
use std::io::Write;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Command;

/// The name of the virtio serial port.
pub const PORT_NAME: &str = "agent";

/// Tells apart the commands that run at the same time.
pub type JobId = u64;

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Run {
        id: JobId,
        command: String,
        arguments: Value,
    },
    Stop {
        id: JobId,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Reply {
    pub id: JobId,
    pub progress: Progress,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Progress {
    Ready,
    Done(Value),
    Failed(String),
}

/// The job that is done when the agent starts to listen.
pub const BOOT: JobId = 0;

/// Both ends are built together from this crate, so they agree on the names of its types.
pub fn command_name<C: Command>() -> &'static str {
    type_name::<C>()
}

pub fn send(mut channel: impl Write, message: &impl Serialize) -> Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(channel.write_all(&line)?)
}
