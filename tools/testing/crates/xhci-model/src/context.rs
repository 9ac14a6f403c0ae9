// SPDX-License-Identifier: GPL-2.0

//! The layout of slot, endpoint and stream contexts.

use model_base::usb::{Location, Speed, TransferType};

use crate::trb::{field, flag};

/// The first 32 bytes of a context. The rest of a 64-byte context is reserved.
pub(crate) type Words = [u32; 8];

/// The highest Device Context Index.
pub(crate) const LAST_ENDPOINT: u8 = 31;

/// The Stream Context Type of a transfer ring in a linear stream array.
pub(crate) const PRIMARY_RING: u64 = 1;

/// The default Protocol Speed ID of a speed.
pub(crate) fn speed_id(speed: Speed) -> u32 {
    match speed {
        Speed::Full => 1,
        Speed::Low => 2,
        Speed::High => 3,
        Speed::Super => 4,
    }
}

fn replace(word: &mut u32, low: u32, width: u32, value: u32) {
    let mask = ((1 << width) - 1) << low;
    *word = (*word & !mask) | ((value << low) & mask);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SlotState {
    Enabled = 0,
    Default = 1,
    Addressed = 2,
    Configured = 3,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SlotContext(pub Words);

impl SlotContext {
    pub fn route(&self) -> u32 {
        field(self.0[0], 0, 20)
    }

    pub fn speed_id(&self) -> u32 {
        field(self.0[0], 20, 4)
    }

    pub fn multi_tt(&self) -> bool {
        flag(self.0[0], 25)
    }

    pub fn is_hub(&self) -> bool {
        flag(self.0[0], 26)
    }

    pub fn entries(&self) -> u8 {
        field(self.0[0], 27, 5) as u8
    }

    pub fn max_exit_latency(&self) -> u32 {
        field(self.0[1], 0, 16)
    }

    pub fn root_port(&self) -> u8 {
        field(self.0[1], 16, 8) as u8
    }

    pub fn hub_ports(&self) -> u8 {
        field(self.0[1], 24, 8) as u8
    }

    pub fn tt_slot(&self) -> u8 {
        field(self.0[2], 0, 8) as u8
    }

    pub fn tt_port(&self) -> u8 {
        field(self.0[2], 8, 8) as u8
    }

    pub fn think_time(&self) -> u8 {
        field(self.0[2], 16, 2) as u8
    }

    pub fn interrupter(&self) -> usize {
        field(self.0[2], 22, 10) as usize
    }

    pub fn address(&self) -> u8 {
        field(self.0[3], 0, 8) as u8
    }

    pub fn state(&self) -> SlotState {
        match field(self.0[3], 27, 5) {
            1 => SlotState::Default,
            2 => SlotState::Addressed,
            3 => SlotState::Configured,
            _ => SlotState::Enabled,
        }
    }

    pub fn location(&self) -> Location {
        Location::from_route(self.root_port(), self.route())
    }

    pub fn speed(&self) -> Option<Speed> {
        [Speed::Low, Speed::Full, Speed::High, Speed::Super]
            .into_iter()
            .find(|&speed| speed_id(speed) == self.speed_id())
    }

    pub fn set_state(&mut self, state: SlotState) {
        replace(&mut self.0[3], 27, 5, state as u32);
    }

    pub fn set_address(&mut self, address: u8) {
        replace(&mut self.0[3], 0, 8, address.into());
    }

    pub fn set_entries(&mut self, entries: u8) {
        replace(&mut self.0[0], 27, 5, entries.into());
    }

    /// Takes the fields that Configure Endpoint evaluates.
    pub fn configure(&mut self, input: &Self) {
        self.set_entries(input.entries());
        replace(&mut self.0[0], 26, 1, input.is_hub().into());
        if input.is_hub() {
            replace(&mut self.0[0], 25, 1, input.multi_tt().into());
            replace(&mut self.0[1], 24, 8, input.hub_ports().into());
            replace(&mut self.0[2], 16, 2, input.think_time().into());
        }
    }

    /// Takes the fields that Evaluate Context evaluates.
    pub fn evaluate(&mut self, input: &Self) {
        replace(&mut self.0[1], 0, 16, input.max_exit_latency());
        replace(&mut self.0[2], 22, 10, input.interrupter() as u32);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EndpointState {
    Disabled = 0,
    Running = 1,
    Halted = 2,
    Stopped = 3,
    Error = 4,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct EndpointContext(pub Words);

impl EndpointContext {
    pub fn mult(&self) -> u32 {
        field(self.0[0], 8, 2)
    }

    pub fn max_primary_streams(&self) -> u32 {
        field(self.0[0], 10, 5)
    }

    /// The number of entries in the stream array, or `None` without streams.
    pub fn stream_array_size(&self) -> Option<u64> {
        let exponent = self.max_primary_streams();
        (exponent != 0).then(|| 2 << exponent)
    }

    pub fn linear_streams(&self) -> bool {
        flag(self.0[0], 15)
    }

    pub fn interval(&self) -> u32 {
        field(self.0[0], 16, 8)
    }

    /// Microframes from one service opportunity to the next.
    pub fn period(&self) -> u64 {
        1 << self.interval().min(15)
    }

    pub fn error_count(&self) -> u32 {
        field(self.0[1], 1, 2)
    }

    pub fn type_code(&self) -> u32 {
        field(self.0[1], 3, 3)
    }

    pub fn kind(&self) -> TransferType {
        match self.type_code() & 3 {
            0 => TransferType::Control,
            1 => TransferType::Isochronous,
            2 => TransferType::Bulk,
            _ => TransferType::Interrupt,
        }
    }

    pub fn max_burst(&self) -> u32 {
        field(self.0[1], 8, 8)
    }

    pub fn max_packet(&self) -> u32 {
        field(self.0[1], 16, 16)
    }

    /// The size that TDs are divided by. A periodic endpoint may declare 0.
    pub fn packet_size(&self) -> u32 {
        self.max_packet().max(1)
    }

    /// The TR Dequeue Pointer, with the cycle state in bit 0.
    pub fn dequeue(&self) -> u64 {
        u64::from(self.0[2]) | (u64::from(self.0[3]) << 32)
    }

    pub fn average_trb_length(&self) -> u32 {
        field(self.0[4], 0, 16)
    }

    pub fn max_esit_payload(&self) -> u32 {
        field(self.0[4], 16, 16) | (field(self.0[0], 24, 8) << 16)
    }

    /// The periodic bandwidth that the endpoint reserves.
    pub fn bytes_per_frame(&self) -> u64 {
        if self.kind().is_periodic() {
            (u64::from(self.max_esit_payload()) * 8).div_ceil(self.period())
        } else {
            0
        }
    }

    pub fn set_state(&mut self, state: EndpointState) {
        replace(&mut self.0[0], 0, 3, state as u32);
    }

    pub fn set_max_packet(&mut self, max_packet: u32) {
        replace(&mut self.0[1], 16, 16, max_packet);
    }

    pub fn set_dequeue(&mut self, dequeue: u64) {
        self.0[2] = dequeue as u32;
        self.0[3] = (dequeue >> 32) as u32;
    }
}

/// The Stream Context Type in a stream context or a Set TR Dequeue Pointer command.
pub(crate) fn stream_context_type(pointer: u64) -> u64 {
    (pointer >> 1) & 7
}
