// SPDX-License-Identifier: GPL-2.0

//! Transfer Request Blocks: the 16-byte records on command, transfer and event rings.

use std::fmt;

/// Bytes in a TRB.
pub(crate) const TRB_BYTES: u64 = 16;

/// Extracts `width` bits of `word`, starting at bit `low`.
pub(crate) const fn field(word: u32, low: u32, width: u32) -> u32 {
    (word >> low) & ((1 << width) - 1)
}

/// Tests one bit of `word`.
pub(crate) const fn flag(word: u32, bit: u32) -> bool {
    field(word, bit, 1) != 0
}

/// The TRB types that a transfer ring may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TransferKind {
    Normal = 1,
    Setup = 2,
    Data = 3,
    Status = 4,
    Isoch = 5,
    Link = 6,
    EventData = 7,
    NoOp = 8,
}

/// The commands that the model executes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Obtains a device slot.
    EnableSlot = 9,
    /// Releases a device slot.
    DisableSlot = 10,
    /// Sets up endpoint 0 and, unless blocked, sends SET_ADDRESS.
    AddressDevice = 11,
    /// Adds and drops endpoints.
    ConfigureEndpoint = 12,
    /// Changes endpoint 0's packet size or the slot's exit latency.
    EvaluateContext = 13,
    /// Moves a halted endpoint to Stopped.
    ResetEndpoint = 14,
    /// Moves a running endpoint to Stopped.
    StopEndpoint = 15,
    /// Moves the dequeue pointer of a stopped ring.
    SetDequeue = 16,
    /// Returns a slot to the Default state.
    ResetDevice = 17,
    /// Reports the free periodic bandwidth of each root port.
    GetPortBandwidth = 21,
    /// Does nothing.
    NoOp = 23,
}

/// The types of event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EventKind {
    Transfer = 32,
    CommandCompletion = 33,
    PortStatusChange = 34,
    HostController = 37,
    DeviceNotification = 38,
    MicroframeIndexWrap = 39,
}

/// The completion code of an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names are the specification's")]
pub enum Completion {
    Success = 1,
    DataBufferError = 2,
    Babble = 3,
    TransactionError = 4,
    TrbError = 5,
    Stall = 6,
    ResourceError = 7,
    BandwidthError = 8,
    NoSlotsAvailable = 9,
    SlotNotEnabled = 11,
    EndpointNotEnabled = 12,
    ShortPacket = 13,
    RingUnderrun = 14,
    RingOverrun = 15,
    ParameterError = 17,
    ContextStateError = 19,
    NoPingResponse = 20,
    EventRingFull = 21,
    MissedService = 23,
    CommandRingStopped = 24,
    CommandAborted = 25,
    Stopped = 26,
    StoppedLengthInvalid = 27,
    StoppedShortPacket = 28,
    MaxExitLatencyTooLarge = 29,
    IsochBufferOverrun = 31,
    SplitTransactionError = 36,
}

/// A TRB of any type. An accessor is meaningful only for the types that have its field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Trb {
    pub parameter: u64,
    pub status: u32,
    pub control: u32,
}

impl Trb {
    pub fn cycle(self) -> bool {
        flag(self.control, 0)
    }

    pub fn type_code(self) -> u32 {
        field(self.control, 10, 6)
    }

    pub fn transfer_kind(self) -> Option<TransferKind> {
        use TransferKind::*;
        [Normal, Setup, Data, Status, Isoch, Link, EventData, NoOp]
            .into_iter()
            .find(|&kind| self.is(kind))
    }

    pub fn is(self, kind: TransferKind) -> bool {
        self.type_code() == kind as u32
    }

    pub fn command(self) -> Option<Command> {
        use Command::*;
        [
            EnableSlot,
            DisableSlot,
            AddressDevice,
            ConfigureEndpoint,
            EvaluateContext,
            ResetEndpoint,
            StopEndpoint,
            SetDequeue,
            ResetDevice,
            GetPortBandwidth,
            NoOp,
        ]
        .into_iter()
        .find(|&command| self.type_code() == command as u32)
    }

    /// The parameter as the address of a TRB or a context.
    pub fn pointer(self) -> u64 {
        self.parameter & !0xf
    }

    pub fn toggles_cycle(self) -> bool {
        flag(self.control, 1)
    }

    pub fn interrupt_on_short(self) -> bool {
        flag(self.control, 2)
    }

    pub fn chained(self) -> bool {
        flag(self.control, 4)
    }

    pub fn interrupt_on_completion(self) -> bool {
        flag(self.control, 5)
    }

    pub fn immediate(self) -> bool {
        flag(self.control, 6)
    }

    pub fn blocks_interrupt(self) -> bool {
        use TransferKind::*;
        flag(self.control, 9) && (self.is(Normal) || self.is(Isoch) || self.is(EventData))
    }

    /// Whether the TRB describes a part of the data buffer.
    pub fn carries_data(self) -> bool {
        use TransferKind::*;
        self.is(Normal) || self.is(Data) || self.is(Isoch)
    }

    /// The TRB Transfer Length field.
    pub fn length(self) -> u32 {
        field(self.status, 0, 17)
    }

    /// The bytes that the TRB adds to the data buffer.
    pub fn data_length(self) -> u32 {
        if self.carries_data() {
            self.length()
        } else {
            0
        }
    }

    pub fn td_size(self) -> u32 {
        field(self.status, 17, 5)
    }

    pub fn interrupter(self) -> usize {
        field(self.status, 22, 10) as usize
    }

    /// The direction of a Data or Status stage.
    pub fn stage_is_in(self) -> bool {
        flag(self.control, 16)
    }

    /// The Transfer Type field of a Setup stage.
    pub fn setup_transfer_type(self) -> u32 {
        field(self.control, 16, 2)
    }

    pub fn burst_count(self) -> u32 {
        field(self.control, 7, 2)
    }

    pub fn last_burst_packet_count(self) -> u32 {
        field(self.control, 16, 4)
    }

    /// The frame that an Isoch TRB asks for, or `None` for "as soon as possible".
    pub fn frame_id(self) -> Option<u32> {
        (!flag(self.control, 31)).then(|| field(self.control, 20, 11))
    }

    pub fn slot_id(self) -> u8 {
        field(self.control, 24, 8) as u8
    }

    pub fn endpoint_id(self) -> u8 {
        field(self.control, 16, 5) as u8
    }

    pub fn stream_id(self) -> u16 {
        field(self.status, 16, 16) as u16
    }

    /// Bit 9 of a command: Block Set Address, Deconfigure or Transfer State Preserve.
    pub fn command_option(self) -> bool {
        flag(self.control, 9)
    }

    /// An event, without its cycle bit.
    pub fn event(kind: EventKind, parameter: u64, code: Completion) -> Self {
        Self {
            parameter,
            status: (code as u32) << 24,
            control: (kind as u32) << 10,
        }
    }

    pub fn with_slot(mut self, slot: u8) -> Self {
        self.control |= u32::from(slot) << 24;
        self
    }

    pub fn with_endpoint(mut self, endpoint: u8) -> Self {
        self.control |= u32::from(endpoint) << 16;
        self
    }

    pub fn with_event_length(mut self, length: u32) -> Self {
        self.status |= field(length, 0, 24);
        self
    }

    /// Marks a Transfer Event's parameter as that of an Event Data TRB.
    pub fn with_event_data(mut self) -> Self {
        self.control |= 1 << 2;
        self
    }
}

/// A TRB and where it was read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fetched {
    pub address: u64,
    pub trb: Trb,
}

impl fmt::Display for Fetched {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.trb.transfer_kind(), self.trb.command()) {
            (Some(kind), _) => write!(f, "{kind:?}")?,
            (_, Some(command)) => write!(f, "{command:?}")?,
            _ => write!(f, "type {}", self.trb.type_code())?,
        }
        write!(
            f,
            " TRB at {:#x} [{:016x} {:08x} {:08x}]",
            self.address, self.trb.parameter, self.trb.status, self.trb.control
        )
    }
}
