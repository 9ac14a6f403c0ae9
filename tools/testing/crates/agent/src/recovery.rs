// SPDX-License-Identifier: GPL-2.0

//! Upsetting the endpoints of QEMU's `usb-storage`, which must work again afterwards.

use anyhow::{Context, Result, ensure};
use libc::{EPIPE, EREMOTEIO};
use serde::{Deserialize, Serialize};

use crate::usb::Device;
use crate::usbfs::{DEVICE_DESCRIPTOR, Handle, IN, Urb};
use crate::{Command, Job};

const BULK_IN: u8 = IN | 1;
const BULK_OUT: u8 = 2;
const VENDOR_REQUEST: u8 = 0x40;
const INQUIRY_LENGTH: u8 = 36;
const STATUS_LENGTH: usize = 13;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Upset {
    ControlStall,
    BulkInStall,
    BulkOutStall,
    ShortControlRead,
    ShortBulkRead,
    ForbiddenShortRead,
    ClearHaltWhileRunning,
    SelectSetting,
    Reconfigure,
    Reset,
}

impl Upset {
    pub const ALL: [Self; 10] = [
        Self::ControlStall,
        Self::BulkInStall,
        Self::BulkOutStall,
        Self::ShortControlRead,
        Self::ShortBulkRead,
        Self::ForbiddenShortRead,
        Self::ClearHaltWhileRunning,
        Self::SelectSetting,
        Self::Reconfigure,
        Self::Reset,
    ];
}

/// A disk that is spoken to in the Bulk-Only Transport.
struct Storage {
    handle: Handle,
    descriptor: Vec<u8>,
    tag: u32,
}

impl Storage {
    fn read(&mut self, length: usize) -> Result<Vec<u8>> {
        let urb = Urb::bulk(BULK_IN, vec![0; length]);
        self.handle.transfer(urb)?.success()
    }

    /// Runs an INQUIRY, and reads its status with `status_urb`, which must end with `error`.
    fn inquire(&mut self, status_urb: Urb, error: i32) -> Result<()> {
        const INQUIRY: [u8; 6] = [0x12, 0, 0, 0, INQUIRY_LENGTH, 0];
        self.tag += 1;
        let tag = self.tag.to_le_bytes();
        let header = [INQUIRY_LENGTH, 0, 0, 0, IN, 0, INQUIRY.len() as u8];
        let command = [&b"USBC"[..], &tag, &header, &INQUIRY, &[0; 10]].concat();
        let sent = self.handle.transfer(Urb::bulk(BULK_OUT, command.clone()))?;
        ensure!(sent.success()? == command, "the command was cut short");

        let answer = self.read(INQUIRY_LENGTH.into())?;
        let vendor = answer.get(8..12);
        ensure!(vendor == Some(b"QEMU"), "wrong answer: {answer:02x?}");
        let status = self.handle.transfer(status_urb)?.ended_with(error)?;
        let passed = [&b"USBS"[..], &tag, &[0; 5]].concat();
        ensure!(status == passed, "wrong status: {status:02x?}");
        Ok(())
    }

    fn describe(&mut self, urb: Urb, error: i32) -> Result<()> {
        let data = self.handle.transfer(urb)?.ended_with(error)?;
        ensure!(data == self.descriptor, "wrong descriptor: {data:02x?}");
        Ok(())
    }

    fn check_all_endpoints(&mut self) -> Result<()> {
        let length = self.descriptor.len();
        self.describe(Urb::get_descriptor(DEVICE_DESCRIPTOR, length), 0)?;
        self.inquire(Urb::bulk(BULK_IN, vec![0; STATUS_LENGTH]), 0)
    }

    fn stall(&mut self, urb: Urb) -> Result<()> {
        self.handle.transfer(urb)?.ended_with(EPIPE).map(drop)
    }

    fn suffer(&mut self, upset: Upset) -> Result<()> {
        let long_descriptor = Urb::get_descriptor(DEVICE_DESCRIPTOR, 1000);
        let long_status = |length| Urb::bulk(BULK_IN, vec![0; length]);
        match upset {
            Upset::ControlStall => {
                self.stall(Urb::control(VENDOR_REQUEST | IN, 0x77, 0, 0, vec![0; 8]))?;
                self.stall(Urb::control(VENDOR_REQUEST, 0x77, 0, 0, vec![0; 8]))?;
                self.stall(Urb::control(VENDOR_REQUEST, 0x77, 0, 0, Vec::new()))
            }
            // The disk expects a command, and stalls at anything else.
            Upset::BulkInStall => {
                self.stall(Urb::bulk(BULK_IN, vec![0; 1024]))?;
                self.handle.clear_halt(BULK_IN)
            }
            Upset::BulkOutStall => {
                self.stall(Urb::bulk(BULK_OUT, vec![0; 31]))?;
                self.handle.clear_halt(BULK_OUT)
            }
            Upset::ShortControlRead => self.describe(long_descriptor, 0),
            // The longer reads end in the first of several descriptors.
            Upset::ShortBulkRead => [1024, 16 << 10, 100 << 10]
                .into_iter()
                .try_for_each(|length| self.inquire(long_status(length), 0)),
            Upset::ForbiddenShortRead => {
                self.describe(long_descriptor.short_not_ok(), EREMOTEIO)?;
                self.inquire(long_status(100 << 10).short_not_ok(), EREMOTEIO)
            }
            Upset::ClearHaltWhileRunning => {
                self.handle.clear_halt(BULK_IN)?;
                self.handle.clear_halt(BULK_OUT)
            }
            Upset::SelectSetting => self.handle.set_interface(0, 0),
            Upset::Reconfigure => {
                self.handle.release(0)?;
                // Choosing the current configuration takes another path than changing it.
                for configuration in [1, 0, 1] {
                    self.handle.set_configuration(configuration)?;
                }
                self.handle.claim(0)
            }
            Upset::Reset => {
                self.handle.reset()?;
                self.handle.claim(0)
            }
        }
    }
}

/// Upsets a disk that has no driver `times` times, and checks its endpoints after each.
#[derive(Debug, Serialize, Deserialize)]
pub struct Recover {
    pub upset: Upset,
    pub times: u32,
    pub disk: Device,
}

impl Command for Recover {
    type Output = ();

    fn run(self, _: &Job) -> Result<()> {
        let mut storage = Storage {
            handle: Handle::open(&self.disk)?,
            descriptor: self.disk.descriptor()?,
            tag: 0,
        };
        storage.handle.claim(0)?;
        for time in 1..=self.times {
            let suffered = storage.suffer(self.upset);
            suffered.with_context(|| format!("in upset {time}"))?;
            let checked = storage.check_all_endpoints();
            checked.with_context(|| format!("after upset {time}"))?;
        }
        storage.handle.release(0)
    }
}
