// SPDX-License-Identifier: GPL-2.0

//! URBs that the scenario submits through the guest's usbfs.

use agent::session::{Order, Outcome};
use agent::usb::Device;
use agent::usbfs::{Completion, Urb, UrbId};
use anyhow::{Context, Result, bail};
use harness::Guest;

/// An open device. The guest has one at a time.
pub struct Session<'a>(&'a Guest<'a>);

impl<'a> Session<'a> {
    pub(crate) fn open(guest: &'a Guest<'a>, device: &Device, setting: u8) -> Result<Self> {
        let session = Self(guest);
        session.order(Order::Open(device.clone()))?;
        session.order(Order::SetInterface(setting))?;
        Ok(session)
    }

    /// Gives an order that has no result.
    pub fn order(&self, order: Order) -> Result<()> {
        self.0.call(order).map(drop)
    }

    pub fn submit(&self, urb: Urb) -> Result<UrbId> {
        match self.0.call(Order::Submit(urb))? {
            Outcome::Submitted(id) => Ok(id),
            other => bail!("the agent answered {other:?}"),
        }
    }

    /// Waits for the next URB to complete, or gives `None` if the device leaves first.
    pub fn try_reap(&self) -> Result<Option<Completion>> {
        match self.0.call(Order::Reap)? {
            Outcome::Reaped(completion) => Ok(Some(completion)),
            Outcome::Gone => Ok(None),
            other => bail!("the agent answered {other:?}"),
        }
    }

    /// Waits for the next URB to complete.
    pub fn reap(&self) -> Result<Completion> {
        self.try_reap()?.context("the device has left")
    }

    /// Submits an URB and waits for it. No other may be outstanding.
    pub fn transfer(&self, urb: Urb) -> Result<Completion> {
        self.submit(urb)?;
        self.reap()
    }

    pub fn close(self) -> Result<()> {
        self.order(Order::Close)
    }
}
