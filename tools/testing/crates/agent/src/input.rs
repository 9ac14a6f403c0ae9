// SPDX-License-Identifier: GPL-2.0

//! Key events.

use std::fs::File;
use std::io::Read;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::usb::Device;
use crate::{Command, Job, wait_for};

const EV_KEY: u16 = 1;
const RELEASED: i32 = 0;
const PRESSED: i32 = 1;

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyEvent {
    /// One of the kernel's `KEY_` codes.
    pub code: u16,
    pub pressed: bool,
}

/// Skips other events, and the repeats that the kernel makes up while a key is held.
fn next_key(events: &mut File) -> Result<KeyEvent> {
    loop {
        let mut event = [0; size_of::<libc::input_event>()];
        events.read_exact(&mut event)?;
        let [.., kind_low, kind_high, code_low, code_high, a, b, c, d] = event;
        let value = i32::from_le_bytes([a, b, c, d]);
        if u16::from_le_bytes([kind_low, kind_high]) == EV_KEY
            && matches!(value, PRESSED | RELEASED)
        {
            return Ok(KeyEvent {
                code: u16::from_le_bytes([code_low, code_high]),
                pressed: value == PRESSED,
            });
        }
    }
}

/// Returns a keyboard's next `count` events. It is ready anew before each of them.
#[derive(Debug, Serialize, Deserialize)]
pub struct ReadKeys {
    pub keyboard: Device,
    pub count: usize,
}

impl Command for ReadKeys {
    type Output = Vec<KeyEvent>;

    fn run(self, job: &Job) -> Result<Vec<KeyEvent>> {
        let name = self.keyboard.wait_for_child("input", "event")?;
        let mut events = wait_for(|| Ok(File::open(format!("/dev/input/{name}"))?))?;
        let next = |_| {
            job.ready();
            next_key(&mut events)
        };
        (0..self.count).map(next).collect()
    }
}
