// SPDX-License-Identifier: GPL-2.0

//! Submitting URBs and cancelling them again.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pattern::Pattern;
use serde::{Deserialize, Serialize};

use crate::usb::Device;
use crate::usbfs::{Completion, DEVICE_DESCRIPTOR, Handle, Urb};
use crate::{Command, Job};

/// What to submit.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Target {
    /// Reads from an interrupt endpoint that has nothing to say.
    IdleInterrupt(u8),
    /// Reads from a bulk endpoint that has nothing to say.
    IdleBulk(u8),
    /// Reads of the device descriptor, which race with their cancellation.
    Control,
}

/// Cancels `rounds` queues of URBs, and then gives interface 0 back to its driver.
///
/// The length of the queue, the delay and the order of the cancellations all vary.
#[derive(Debug, Serialize, Deserialize)]
pub struct SubmitAndCancel {
    pub device: Device,
    pub target: Target,
    pub rounds: u64,
    pub longest_queue: u8,
}

impl SubmitAndCancel {
    fn urb(&self, choice: u8) -> Urb {
        match self.target {
            Target::IdleInterrupt(endpoint) => Urb::interrupt(endpoint, vec![0; 8]),
            Target::IdleBulk(endpoint) => Urb::bulk(endpoint, vec![0; 512 << (choice % 6)]),
            Target::Control => Urb::get_descriptor(DEVICE_DESCRIPTOR, 18),
        }
    }

    fn check(&self, completion: Completion, descriptor: &[u8]) -> Result<()> {
        if let (Target::Control, 0) = (self.target, completion.error) {
            ensure!(completion.data == descriptor, "wrong data: {completion:?}");
            return Ok(());
        }
        let data = completion.ended_with(libc::ENOENT)?;
        let possible = match self.target {
            Target::Control => data.len() <= descriptor.len(),
            Target::IdleInterrupt(_) | Target::IdleBulk(_) => data.is_empty(),
        };
        ensure!(possible, "a cancelled URB claims {} bytes", data.len());
        Ok(())
    }

    fn round(&self, handle: &mut Handle, round: u64, descriptor: &[u8]) -> Result<()> {
        let mut dice = [0; 4];
        Pattern(round).fill(0, &mut dice);
        let [depth, size, delay, first] = dice;

        let mut queue = (0..=depth % self.longest_queue)
            .map(|_| handle.submit(self.urb(size)))
            .collect::<Result<Vec<_>>>()?;
        // Mostly cancel at once, but sometimes let the controller start.
        if delay % 4 == 0 {
            thread::sleep(Duration::from_micros(8 * u64::from(delay)));
        }
        let first = usize::from(first) % queue.len();
        queue.rotate_left(first);
        queue.iter().try_for_each(|&id| handle.discard(id))?;
        queue
            .iter()
            .try_for_each(|_| self.check(handle.reap()?, descriptor))
    }
}

impl Command for SubmitAndCancel {
    type Output = ();

    fn run(self, _: &Job) -> Result<()> {
        let mut handle = Handle::open(&self.device)?;
        handle.claim(0)?;
        let descriptor = self.device.descriptor()?;
        for round in 0..self.rounds {
            self.round(&mut handle, round, &descriptor)
                .with_context(|| format!("in round {round}"))?;
        }
        handle.hand_back(0)
    }
}
