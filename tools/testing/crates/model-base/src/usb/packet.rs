// SPDX-License-Identifier: GPL-2.0

//! Transactions and their answers.

use crate::{Rule, Violation};

/// The speed of a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Speed {
    /// 1.5 Mbit/s.
    Low,
    /// 12 Mbit/s.
    Full,
    /// 480 Mbit/s.
    High,
    /// 5 Gbit/s.
    Super,
}

/// The type of an endpoint, numbered as in its descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TransferType {
    /// Control.
    Control = 0,
    /// Isochronous.
    Isochronous = 1,
    /// Bulk.
    Bulk = 2,
    /// Interrupt.
    Interrupt = 3,
}

impl TransferType {
    /// Whether the type has reserved bandwidth.
    pub fn is_periodic(self) -> bool {
        matches!(self, Self::Isochronous | Self::Interrupt)
    }
}

/// What orders data packets: a USB 2 PID, or a SuperSpeed sequence number.
///
/// Devices check it on bulk and interrupt endpoints, on USB 2 control endpoints, and on high-speed
/// isochronous OUT endpoints.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pid {
    /// DATA0.
    Data0,
    /// DATA1.
    Data1,
    /// DATA2, of high-bandwidth isochronous endpoints.
    Data2,
    /// MDATA: more follows, in this microframe (isochronous OUT) or the next (complete-split).
    MData,
    /// A SuperSpeed sequence number, below 32.
    Sequence(u8),
}

impl Pid {
    /// DATA1 if `toggle` is set, else DATA0.
    pub fn from_toggle(toggle: bool) -> Self {
        if toggle { Self::Data1 } else { Self::Data0 }
    }

    /// What a bulk or interrupt endpoint starts with.
    pub fn first(speed: Speed) -> Self {
        match speed {
            Speed::Super => Self::Sequence(0),
            _ => Self::Data0,
        }
    }

    /// What follows once this packet is acknowledged.
    #[must_use]
    pub fn next(self) -> Self {
        match self {
            Self::Sequence(number) => Self::Sequence((number + 1) % 32),
            _ => Self::from_toggle(self == Self::Data0),
        }
    }
}

/// What the host sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    /// SETUP with its data.
    Setup([u8; 8]),
    /// OUT with one packet. At SuperSpeed an empty OUT or an IN also stands for STATUS.
    Out(Pid, &'a [u8]),
    /// IN, with the PID that the host expects. The host acknowledges any data that comes.
    In(Pid),
    /// PING.
    Ping,
}

/// One token to one endpoint. A burst is several transactions.
#[derive(Clone, Copy, Debug)]
pub struct Transaction<'a> {
    /// The device's address.
    pub address: u8,
    /// The endpoint's number, without a direction.
    pub endpoint: u8,
    /// The type that the host takes the endpoint for. EHCI cannot tell high-speed control from
    /// bulk, so devices only check isochronous against the rest.
    pub kind: TransferType,
    /// The stream ID, or 0.
    pub stream: u16,
    /// The token and its data.
    pub token: Token<'a>,
    /// The bus address of the descriptor that asked for this, to name in violations.
    pub descriptor: u64,
}

impl Transaction<'_> {
    /// The endpoint's number, with bit 7 set for an IN token.
    pub fn endpoint_address(&self) -> u8 {
        match self.token {
            Token::In(_) => self.endpoint | 0x80,
            _ => self.endpoint,
        }
    }

    /// A violation that names this transaction's endpoint and descriptor.
    pub fn breaks(&self, rule: Rule, detail: impl Into<String>) -> Violation {
        let (device, endpoint) = (self.address, self.endpoint_address());
        rule.broken(detail)
            .on_endpoint(format_args!("device {device} endpoint {endpoint:#04x}"))
            .at_descriptor(self.descriptor)
    }
}

/// What comes back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Response {
    /// ACK. Also the answer where USB has no handshake and all is well: to an isochronous OUT
    /// and to a periodic start-split.
    Ack,
    /// NAK, or NRDY at SuperSpeed.
    Nak,
    /// To a high-speed OUT: taken, but PING before the next. To a complete-split: not done yet.
    Nyet,
    /// STALL.
    Stall,
    /// A data packet. It is babble if it is longer than the host allows. If the PID is not the
    /// expected one, the device has reported that, and the host drops the packet.
    Data(Pid, Vec<u8>),
    /// ERR, to a periodic complete-split: the transaction failed behind the translator.
    Err,
    /// A damaged packet: a transaction error.
    Corrupt,
    /// Nothing: a transaction error by time-out.
    Silence,
}

/// The SPLIT token before a full- or low-speed transaction.
#[derive(Clone, Copy, Debug)]
pub struct Split {
    /// The address of the high-speed hub.
    pub hub: u8,
    /// The port of that hub.
    pub port: u8,
    /// The speed of the device.
    pub speed: Speed,
    /// Start or complete. A complete-split repeats the token; its OUT or SETUP data is ignored.
    pub phase: SplitPhase,
    /// FRINDEX without its wrap: the low three bits select the bit of the S-mask and C-mask. The
    /// translator runs a start-split of microframe `n` in the bus's microframe `n`, which is the
    /// controller's `n + 1`, so the first result is there in `n + 2`.
    pub microframe: u64,
}

/// The half of a split transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SplitPhase {
    /// Start-split. Only an isochronous OUT has parts other than [`SplitPart::All`].
    Start(SplitPart),
    /// Complete-split.
    Complete,
}

/// Which piece of a full-speed packet a start-split carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SplitPart {
    /// The whole.
    All,
    /// The first 188 bytes.
    Begin,
    /// 188 more.
    Middle,
    /// The rest.
    End,
}
