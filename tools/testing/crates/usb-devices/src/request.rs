// SPDX-License-Identifier: GPL-2.0

//! The contents of a SETUP packet.

/// A control request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// `bmRequestType`.
    pub kind: u8,
    /// `bRequest`.
    pub code: u8,
    /// `wValue`.
    pub value: u16,
    /// `wIndex`.
    pub index: u16,
    /// `wLength`.
    pub length: u16,
}

pub(crate) const GET_STATUS: u8 = 0;
pub(crate) const CLEAR_FEATURE: u8 = 1;
pub(crate) const SET_FEATURE: u8 = 3;
pub(crate) const SET_ADDRESS: u8 = 5;
pub(crate) const GET_DESCRIPTOR: u8 = 6;
pub(crate) const GET_CONFIGURATION: u8 = 8;
pub(crate) const SET_CONFIGURATION: u8 = 9;
pub(crate) const GET_INTERFACE: u8 = 10;
pub(crate) const SET_INTERFACE: u8 = 11;
pub(crate) const SET_SEL: u8 = 48;
pub(crate) const SET_ISOCH_DELAY: u8 = 49;

pub(crate) const TO_DEVICE: u8 = 0x00;
pub(crate) const TO_INTERFACE: u8 = 0x01;
pub(crate) const TO_ENDPOINT: u8 = 0x02;
pub(crate) const FROM_DEVICE: u8 = 0x80;
pub(crate) const FROM_INTERFACE: u8 = 0x81;
pub(crate) const FROM_ENDPOINT: u8 = 0x82;

impl Request {
    /// A request from its fields, in the order of the wire.
    pub const fn new(kind: u8, code: u8, value: u16, index: u16, length: u16) -> Self {
        Self {
            kind,
            code,
            value,
            index,
            length,
        }
    }

    /// The SETUP packet.
    pub fn to_bytes(self) -> [u8; 8] {
        let [value, index, length] = [self.value, self.index, self.length].map(u16::to_le_bytes);
        [
            self.kind, self.code, value[0], value[1], index[0], index[1], length[0], length[1],
        ]
    }

    pub(crate) fn from_bytes(bytes: [u8; 8]) -> Self {
        let word = |at: usize| u16::from_le_bytes([bytes[at], bytes[at + 1]]);
        Self::new(bytes[0], bytes[1], word(2), word(4), word(6))
    }

    /// Whether there is a data stage towards the host.
    pub(crate) fn reads(self) -> bool {
        self.kind & 0x80 != 0 && self.length > 0
    }

    pub(crate) fn is_standard(self) -> bool {
        self.kind & 0x60 == 0
    }
}
