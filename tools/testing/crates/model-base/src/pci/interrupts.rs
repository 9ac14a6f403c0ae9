// SPDX-License-Identifier: GPL-2.0

//! The interrupt pin, MSI and MSI-X.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::Write;

use super::ConfigSpace;
use crate::{Fault, Faults};

/// How the driver has chosen to be interrupted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum InterruptMode {
    /// INTx, which is a level.
    #[default]
    Pin,
    /// MSI.
    Msi,
    /// MSI-X.
    MsiX,
}

/// The way from the controller to the guest's interrupt handler.
///
/// What the controller signals goes out when it returns from the current access or step.
#[derive(Debug, Default)]
pub struct Interrupts {
    mode: InterruptMode,
    level: bool,
    pin_disabled: bool,
    /// QEMU has been told of the level, and has not asked to hear of it again.
    pin_masked: bool,
    /// A fault hides the level until it falls, or the controller has a new cause.
    pin_lost: bool,
    messages: BTreeSet<u16>,
    /// A fault holds everything back until this microframe.
    held_until: Option<u64>,
    eventfds: BTreeMap<(InterruptMode, u16), File>,
    delivered: BTreeMap<u16, u64>,
}

impl Interrupts {
    /// The mode in force.
    pub fn mode(&self) -> InterruptMode {
        self.mode
    }

    /// Drives the pin. The guest sees it only in [`InterruptMode::Pin`].
    pub fn set_level(&mut self, asserted: bool) {
        self.level = asserted;
        self.pin_lost &= asserted;
    }

    /// What the controller drives on the pin.
    pub fn level(&self) -> bool {
        self.level
    }

    /// Sends a message. In [`InterruptMode::Pin`] there is none, but it marks a new cause, which
    /// ends the effect of [`Fault::LostInterrupt`].
    pub fn send_message(&mut self, vector: u16) {
        match self.mode {
            InterruptMode::Pin => self.pin_lost = false,
            InterruptMode::Msi => drop(self.messages.insert(0)),
            InterruptMode::MsiX => drop(self.messages.insert(vector)),
        }
    }

    /// How many interrupts have gone out on `vector`. The pin counts as vector 0.
    pub fn delivered(&self, vector: u16) -> u64 {
        self.delivered.get(&vector).copied().unwrap_or(0)
    }

    pub(crate) fn configure(&mut self, config: &ConfigSpace) {
        self.mode = config.interrupt_mode();
        self.pin_disabled = config.is_pin_disabled();
    }

    pub(crate) fn reset(&mut self) {
        self.set_level(false);
        self.messages.clear();
        self.held_until = None;
    }

    pub(crate) fn due(&self) -> Option<u64> {
        self.held_until
    }

    pub(crate) fn deliver(&mut self, now: u64, faults: &mut Faults) {
        // Without QEMU nobody unmasks the pin, so each rising edge counts.
        self.pin_masked &= self.level || !self.eventfds.is_empty();
        self.held_until = self.held_until.filter(|&until| until > now);
        let pin = self.mode == InterruptMode::Pin
            && self.level
            && !(self.pin_disabled || self.pin_masked || self.pin_lost);
        if self.held_until.is_some() || !pin && self.messages.is_empty() {
            return;
        }
        match faults.take_if(|f| matches!(f, Fault::LostInterrupt | Fault::LateInterrupt(_))) {
            Some(Fault::LateInterrupt(delay)) => self.held_until = Some(now + delay),
            Some(_) => {
                self.pin_lost = pin;
                self.messages.clear();
            }
            None if pin => {
                self.pin_masked = true;
                self.signal(0);
            }
            None => {
                while let Some(vector) = self.messages.pop_first() {
                    self.signal(vector);
                }
            }
        }
    }

    pub(super) fn connect(&mut self, mode: InterruptMode, first: u16, eventfds: Vec<File>) {
        self.pin_masked = false;
        (self.eventfds).extend((first..).map(|vector| (mode, vector)).zip(eventfds));
    }

    pub(super) fn disconnect(&mut self, mode: InterruptMode) {
        self.eventfds.retain(|&(of, _), _| of != mode);
    }

    /// QEMU lowers the pin at each register access, and then asks whether it is still high.
    pub(super) fn unmask_pin(&mut self) {
        self.pin_masked = false;
    }

    fn signal(&mut self, vector: u16) {
        *self.delivered.entry(vector).or_default() += 1;
        if let Some(mut eventfd) = self.eventfds.get(&(self.mode, vector)) {
            (eventfd.write_all(&1u64.to_ne_bytes())).expect("cannot signal QEMU's eventfd");
        }
    }
}
