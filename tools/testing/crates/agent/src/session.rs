// SPDX-License-Identifier: GPL-2.0

//! A device that stays open between commands, so that the host can act while URBs are in flight.

use std::io;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::usb::Device;
use crate::usbfs::{Completion, Handle, Urb, UrbId};
use crate::{Command, Job};

static OPEN: Mutex<Option<Handle>> = Mutex::new(None);

/// Something to do with interface 0 of the one open device.
#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    /// Opens the device in place of any other, and takes the interface from its driver.
    Open(Device),
    /// Closes it. The interface is left without a driver.
    Close,
    SetInterface(u8),
    ClearHalt(u8),
    Reset,
    /// See [`Handle::set_streams`].
    SetStreams(u8, u16),
    Submit(Urb),
    Cancel(UrbId),
    Reap,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Outcome {
    Done,
    Submitted(UrbId),
    Reaped(Completion),
    /// The device left before there was an URB to reap.
    Gone,
}

impl Command for Order {
    type Output = Outcome;

    fn run(self, _: &Job) -> Result<Outcome> {
        let mut open = OPEN.lock().unwrap_or_else(PoisonError::into_inner);
        if let Self::Open(device) = &self {
            *open = Some(Handle::open(device)?);
        }
        let handle = open.as_mut().context("no device is open")?;
        match self {
            Self::Open(_) => handle.claim(0)?,
            Self::Close => *open = None,
            Self::SetInterface(setting) => handle.set_interface(0, setting)?,
            Self::ClearHalt(endpoint) => handle.clear_halt(endpoint)?,
            Self::Reset => {
                // A reset would take the interface away, and give it to a kernel driver.
                handle.release(0)?;
                handle.reset()?;
                handle.claim(0)?;
            }
            Self::SetStreams(endpoint, count) => handle.set_streams(endpoint, count)?,
            Self::Submit(urb) => return handle.submit(urb).map(Outcome::Submitted),
            Self::Cancel(id) => handle.discard(id)?,
            Self::Reap => return reap(handle),
        }
        Ok(Outcome::Done)
    }
}

fn reap(handle: &mut Handle) -> Result<Outcome> {
    let errno = |error: &anyhow::Error| error.downcast_ref::<io::Error>()?.raw_os_error();
    match handle.reap() {
        Err(error) if errno(&error) == Some(libc::ENODEV) => Ok(Outcome::Gone),
        result => result.map(Outcome::Reaped),
    }
}
