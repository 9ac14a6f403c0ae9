// SPDX-License-Identifier: GPL-2.0

//! A safe interface to a USB device's file in usbfs.

use std::ffi::{c_int, c_uint, c_void};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::{io, ptr};

use anyhow::{Context, Result, ensure};
use libc::{_IO, _IOR, _IOW, _IOWR, Ioctl};
use serde::{Deserialize, Serialize};

use crate::usb::Device;

/// `struct usbdevfs_urb`.
#[repr(C)]
struct RawUrb {
    kind: u8,
    endpoint: u8,
    status: c_int,
    flags: c_uint,
    buffer: *mut u8,
    buffer_length: c_int,
    actual_length: c_int,
    start_frame: c_int,
    stream: c_uint,
    error_count: c_int,
    signal: c_uint,
    context: usize,
}

// SAFETY: `buffer` points into a `Vec` that is kept beside the URB, and moves with it.
unsafe impl Send for RawUrb {}

/// `struct usbdevfs_streams`, with two endpoints.
#[repr(C)]
struct Streams {
    count: c_uint,
    endpoint_count: c_uint,
    endpoints: [u8; 2],
}

/// `struct usbdevfs_ioctl`.
#[repr(C)]
struct DriverRequest {
    interface: c_uint,
    code: c_uint,
    data: *mut c_void,
}

const USBFS: u32 = b'U' as u32;
const SET_INTERFACE: Ioctl = _IOR::<[c_uint; 2]>(USBFS, 4);
const SET_CONFIGURATION: Ioctl = _IOR::<c_uint>(USBFS, 5);
const SUBMIT_URB: Ioctl = _IOR::<RawUrb>(USBFS, 10);
const DISCARD_URB: Ioctl = _IO(USBFS, 11);
const REAP_URB: Ioctl = _IOW::<*mut RawUrb>(USBFS, 12);
const CLAIM_INTERFACE: Ioctl = _IOR::<c_uint>(USBFS, 15);
const RELEASE_INTERFACE: Ioctl = _IOR::<c_uint>(USBFS, 16);
const DRIVER_REQUEST: Ioctl = _IOWR::<DriverRequest>(USBFS, 18);
const RESET: Ioctl = _IO(USBFS, 20);
const CLEAR_HALT: Ioctl = _IOR::<c_uint>(USBFS, 21);
const DISCONNECT_DRIVER: Ioctl = _IO(USBFS, 22);
const CONNECT_DRIVER: Ioctl = _IO(USBFS, 23);
const ALLOC_STREAMS: Ioctl = _IOR::<[c_uint; 2]>(USBFS, 28);
const FREE_STREAMS: Ioctl = _IOR::<[c_uint; 2]>(USBFS, 29);

const SETUP_LENGTH: usize = 8;

/// The direction bit of an endpoint's address and of a request's type.
pub const IN: u8 = 0x80;

pub const DEVICE_DESCRIPTOR: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Kind {
    Interrupt = 1,
    Control = 2,
    Bulk = 3,
}

/// A transfer to submit. For the IN direction, only the length of its data matters.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Urb {
    kind: Kind,
    endpoint: u8,
    flags: c_uint,
    stream: u16,
    buffer: Vec<u8>,
}

impl Urb {
    fn new(kind: Kind, endpoint: u8, buffer: Vec<u8>) -> Self {
        Self {
            kind,
            endpoint,
            flags: 0,
            stream: 0,
            buffer,
        }
    }

    pub fn bulk(endpoint: u8, data: Vec<u8>) -> Self {
        Self::new(Kind::Bulk, endpoint, data)
    }

    pub fn interrupt(endpoint: u8, data: Vec<u8>) -> Self {
        Self::new(Kind::Interrupt, endpoint, data)
    }

    pub fn control(request_type: u8, request: u8, value: u16, index: u16, data: Vec<u8>) -> Self {
        let mut buffer = vec![request_type, request];
        for field in [value, index, data.len() as u16] {
            buffer.extend(field.to_le_bytes());
        }
        buffer.extend(data);
        Self::new(Kind::Control, 0, buffer)
    }

    pub fn get_descriptor(kind: u8, length: usize) -> Self {
        const GET_DESCRIPTOR: u8 = 6;
        Self::control(IN, GET_DESCRIPTOR, u16::from(kind) << 8, 0, vec![0; length])
    }

    /// Sends a control transfer to another endpoint than 0.
    pub fn on_endpoint(self, endpoint: u8) -> Self {
        Self { endpoint, ..self }
    }

    /// Sends a bulk transfer to a stream.
    pub fn on_stream(self, stream: u16) -> Self {
        Self { stream, ..self }
    }

    /// Makes a short read fail with `EREMOTEIO`.
    pub fn short_not_ok(mut self) -> Self {
        self.flags |= 0x01;
        self
    }

    /// Ends a write of whole packets with an empty one.
    pub fn zero_packet(mut self) -> Self {
        self.flags |= 0x40;
        self
    }
}

/// Names a submitted URB.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UrbId(usize);

/// What became of an URB.
#[derive(Debug, Serialize, Deserialize)]
pub struct Completion {
    pub id: UrbId,
    /// Zero, or a positive `errno`.
    pub error: c_int,
    /// The bytes that were transferred.
    pub data: Vec<u8>,
}

impl Completion {
    /// Returns the data, if the URB ended with `error`.
    pub fn ended_with(self, error: c_int) -> Result<Vec<u8>> {
        ensure!(
            self.error == error,
            "the URB ended with `{}` after {} bytes, instead of `{}`",
            io::Error::from_raw_os_error(self.error),
            self.data.len(),
            io::Error::from_raw_os_error(error),
        );
        Ok(self.data)
    }

    pub fn success(self) -> Result<Vec<u8>> {
        self.ended_with(0)
    }
}

/// An URB that the kernel knows by its address, and writes to when it is reaped.
struct Submitted {
    /// Holds one URB. Unlike a `Box`, a `Vec` may move while there are pointers to its contents.
    raw: Vec<RawUrb>,
    urb: Urb,
}

pub struct Handle {
    file: File,
    submitted: Vec<Submitted>,
    count: usize,
}

impl Handle {
    pub fn open(device: &Device) -> Result<Self> {
        let file = File::options().read(true).write(true).open(device.node());
        Ok(Self {
            file: file.with_context(|| format!("opening {}", device.name()))?,
            submitted: Vec::new(),
            count: 0,
        })
    }

    /// # Safety
    ///
    /// All the memory that `request` makes the kernel write must be valid for that.
    unsafe fn ioctl<T>(&self, request: Ioctl, argument: *mut T) -> io::Result<()> {
        // SAFETY: The file is open, and the caller answers for the memory.
        match unsafe { libc::ioctl(self.file.as_raw_fd(), request, argument) } {
            ..0 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }

    /// Makes one of the requests that take up to two numbers, and return nothing.
    fn order(&self, request: Ioctl, first: u8, second: u8) -> io::Result<()> {
        let mut numbers = [first, second].map(c_uint::from);
        // SAFETY: None of the requests that this module passes here writes to our memory.
        unsafe { self.ioctl(request, &raw mut numbers) }
    }

    /// Sends a request to an interface's kernel driver, which may change `data`.
    pub fn driver_ioctl(&self, interface: u8, code: Ioctl, data: &mut [u8]) -> io::Result<()> {
        let size_in_code = (code >> 16) as usize & 0x3fff;
        if data.len() != size_in_code {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        let mut request = DriverRequest {
            interface: interface.into(),
            code: code as c_uint,
            data: data.as_mut_ptr().cast(),
        };
        // SAFETY: The driver works on a copy, and usbfs writes back as many bytes as `code` says.
        unsafe { self.ioctl(DRIVER_REQUEST, &raw mut request) }
    }

    /// Takes an interface, from its kernel driver if it has one.
    pub fn claim(&self, interface: u8) -> Result<()> {
        match self.driver_ioctl(interface, DISCONNECT_DRIVER, &mut []) {
            Err(error) if error.raw_os_error() == Some(libc::ENODATA) => {}
            result => result.context("disconnecting the driver")?,
        }
        self.order(CLAIM_INTERFACE, interface, 0)
            .context("claiming the interface")
    }

    pub fn release(&self, interface: u8) -> Result<()> {
        self.order(RELEASE_INTERFACE, interface, 0)
            .context("releasing the interface")
    }

    /// Gives a claimed interface back to the kernel's drivers.
    pub fn hand_back(&self, interface: u8) -> Result<()> {
        self.release(interface)?;
        self.driver_ioctl(interface, CONNECT_DRIVER, &mut [])
            .context("connecting the driver")
    }

    /// Configuration 0 leaves the device unconfigured.
    pub fn set_configuration(&self, value: u8) -> Result<()> {
        self.order(SET_CONFIGURATION, value, 0)
            .with_context(|| format!("setting configuration {value}"))
    }

    pub fn set_interface(&self, interface: u8, setting: u8) -> Result<()> {
        self.order(SET_INTERFACE, interface, setting)
            .with_context(|| format!("choosing alternate setting {setting}"))
    }

    pub fn clear_halt(&self, endpoint: u8) -> Result<()> {
        self.order(CLEAR_HALT, endpoint, 0)
            .with_context(|| format!("clearing the halt of endpoint {endpoint:#04x}"))
    }

    pub fn reset(&self) -> Result<()> {
        self.order(RESET, 0, 0).context("resetting the device")
    }

    /// Gives the IN and the OUT endpoint of this number `count` streams, or frees theirs for 0.
    pub fn set_streams(&self, endpoint: u8, count: u16) -> Result<()> {
        let mut streams = Streams {
            count: count.into(),
            endpoint_count: 2,
            endpoints: [endpoint, endpoint | IN],
        };
        let request = if count > 0 {
            ALLOC_STREAMS
        } else {
            FREE_STREAMS
        };
        // SAFETY: Neither request writes to our memory.
        unsafe { self.ioctl(request, &raw mut streams) }
            .with_context(|| format!("asking for {count} streams"))
    }

    pub fn submit(&mut self, mut urb: Urb) -> Result<UrbId> {
        self.count += 1;
        let mut raw = vec![RawUrb {
            kind: urb.kind as u8,
            endpoint: urb.endpoint,
            status: 0,
            flags: urb.flags,
            buffer_length: urb.buffer.len().try_into()?,
            buffer: urb.buffer.as_mut_ptr(),
            actual_length: 0,
            start_frame: 0,
            stream: urb.stream.into(),
            error_count: 0,
            signal: 0,
            context: self.count,
        }];
        // SAFETY: The kernel writes to the URB and its buffer only in `reap`, and `submitted`
        // keeps both until then.
        unsafe { self.ioctl(SUBMIT_URB, raw.as_mut_ptr()) }.context("submitting an URB")?;
        self.submitted.push(Submitted { raw, urb });
        Ok(UrbId(self.count))
    }

    /// Cancels an URB unless it has completed. Either way it remains to be reaped.
    pub fn discard(&mut self, id: UrbId) -> Result<()> {
        let entry = self.submitted.iter().find(|s| s.raw[0].context == id.0);
        let address = entry.context("the URB has been reaped")?.raw.as_ptr();
        // SAFETY: The kernel only compares the address.
        match unsafe { self.ioctl(DISCARD_URB, address.cast_mut()) } {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(()),
            result => result.context("cancelling an URB"),
        }
    }

    /// Waits for the next URB to complete.
    pub fn reap(&mut self) -> Result<Completion> {
        let mut address = ptr::null::<RawUrb>();
        // SAFETY: The kernel writes to `address`, and to an URB and buffer in `submitted`, which
        // nothing borrows.
        unsafe { self.ioctl(REAP_URB, &raw mut address) }.context("reaping an URB")?;
        let mut entries = self.submitted.iter();
        let index = entries.position(|entry| entry.raw.as_ptr() == address);
        let Submitted { raw, urb } = self.submitted.remove(index.context("an unknown URB")?);

        let start = match urb.kind {
            Kind::Control => SETUP_LENGTH,
            Kind::Bulk | Kind::Interrupt => 0,
        };
        let data = urb.buffer[start..].get(..raw[0].actual_length as usize);
        Ok(Completion {
            id: UrbId(raw[0].context),
            error: -raw[0].status,
            data: data.context("more was transferred than asked for")?.into(),
        })
    }

    /// Submits an URB and waits for it. No other may be outstanding.
    pub fn transfer(&mut self, urb: Urb) -> Result<Completion> {
        ensure!(self.submitted.is_empty(), "other URBs are outstanding");
        self.submit(urb)?;
        self.reap()
    }
}
