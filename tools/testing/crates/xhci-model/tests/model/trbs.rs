// SPDX-License-Identifier: GPL-2.0

//! The driver's side of TRBs and rings.

use model_base::GuestMemory;
use xhci_model::{Command, Completion};

pub const NORMAL: u32 = 1;
pub const SETUP: u32 = 2;
pub const DATA: u32 = 3;
pub const STATUS: u32 = 4;
pub const ISOCH: u32 = 5;
pub const LINK: u32 = 6;
pub const EVENT_DATA: u32 = 7;
pub const NO_OP: u32 = 8;
pub const TRANSFER_EVENT: u32 = 32;
pub const COMMAND_EVENT: u32 = 33;
pub const PORT_EVENT: u32 = 34;
pub const CONTROLLER_EVENT: u32 = 37;
pub const NOTIFICATION_EVENT: u32 = 38;
pub const WRAP_EVENT: u32 = 39;

pub const TOGGLE: u32 = 1 << 1;
pub const ON_SHORT: u32 = 1 << 2;
pub const CHAIN: u32 = 1 << 4;
pub const IOC: u32 = 1 << 5;
pub const IMMEDIATE: u32 = 1 << 6;
/// Block Event Interrupt, Block Set Address, Deconfigure or Transfer State Preserve.
pub const OPTION: u32 = 1 << 9;
pub const STAGE_IN: u32 = 1 << 16;
pub const ASAP: u32 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trb {
    pub parameter: u64,
    pub status: u32,
    pub control: u32,
}

impl Trb {
    pub fn new(kind: u32, parameter: u64, status: u32) -> Self {
        let control = kind << 10;
        Self {
            parameter,
            status,
            control,
        }
    }

    pub fn command(command: Command, slot: u8, parameter: u64) -> Self {
        Self::new(command as u32, parameter, 0).with(u32::from(slot) << 24)
    }

    pub fn with(mut self, control: u32) -> Self {
        self.control |= control;
        self
    }

    pub fn td_size(mut self, packets: u32) -> Self {
        self.status |= packets << 17;
        self
    }

    pub fn for_interrupter(mut self, target: u32) -> Self {
        self.status |= target << 22;
        self
    }

    pub fn in_frame(self, frame: u32) -> Self {
        self.with((frame % 2048) << 20)
    }

    pub fn kind(self) -> u32 {
        (self.control >> 10) & 0x3f
    }

    pub fn slot(self) -> u8 {
        (self.control >> 24) as u8
    }

    pub fn is(self, code: Completion) -> bool {
        self.status >> 24 == code as u32
    }

    /// The pointer, the completion code and the length of an event.
    pub fn summary(self) -> (u64, u32, u32) {
        (self.parameter, self.status >> 24, self.status & 0xff_ffff)
    }

    pub fn load(memory: &GuestMemory, address: u64) -> Self {
        let [low, high, status, control] = [0, 4, 8, 12].map(|at| memory.read_u32(address + at));
        let parameter = (u64::from(high) << 32) | u64::from(low);
        Self {
            parameter,
            status,
            control,
        }
    }

    pub fn store(self, memory: &GuestMemory, address: u64, cycle: bool) {
        memory.write(address, &self.parameter.to_le_bytes());
        memory.write_u32(address + 8, self.status);
        memory.write_u32(address + 12, self.control | u32::from(cycle));
    }
}

/// The stages of a control request whose data is at `buffer`.
pub fn control_stages(
    kind: u8,
    code: u8,
    value: u16,
    index: u16,
    length: u16,
    buffer: u64,
) -> Vec<Trb> {
    let reads = kind & 0x80 != 0 && length != 0;
    let request = u64::from(kind)
        | (u64::from(code) << 8)
        | (u64::from(value) << 16)
        | (u64::from(index) << 32)
        | (u64::from(length) << 48);
    let transfer_type = if length == 0 { 0 } else { 2 + u32::from(reads) };
    let (data, status) = if reads {
        (STAGE_IN | ON_SHORT, 0)
    } else {
        (0, STAGE_IN)
    };
    let mut stages = vec![Trb::new(SETUP, request, 8).with(IMMEDIATE | (transfer_type << 16))];
    stages.extend((length != 0).then(|| Trb::new(DATA, buffer, length.into()).with(data)));
    stages.push(Trb::new(STATUS, 0, 0).with(status | IOC));
    stages
}

/// A ring of one segment.
#[derive(Clone)]
pub struct Ring {
    memory: GuestMemory,
    pub base: u64,
    pub enqueue: u64,
    pub cycle: bool,
}

impl Ring {
    pub const TRBS: u64 = 64;

    pub fn new(memory: &GuestMemory, base: u64) -> Self {
        let ring = Self {
            memory: memory.clone(),
            base,
            enqueue: base,
            cycle: true,
        };
        ring.link().store(memory, ring.link_address(), false);
        ring
    }

    fn link(&self) -> Trb {
        Trb::new(LINK, self.base, 0).with(TOGGLE)
    }

    pub fn link_address(&self) -> u64 {
        self.base + 16 * (Self::TRBS - 1)
    }

    /// The enqueue pointer with its cycle state.
    pub fn pointer(&self) -> u64 {
        self.enqueue | u64::from(self.cycle)
    }

    pub fn push(&mut self, trb: Trb) -> u64 {
        let address = self.enqueue;
        trb.store(&self.memory, address, self.cycle);
        self.enqueue += 16;
        if self.enqueue == self.link_address() {
            let link = self.link().with(trb.control & CHAIN);
            link.store(&self.memory, self.enqueue, self.cycle);
            (self.enqueue, self.cycle) = (self.base, !self.cycle);
        }
        address
    }

    /// Queues no-ops until `left` TRBs remain before the link.
    pub fn pad(&mut self, left: u64) {
        while self.enqueue + 16 * left != self.link_address() {
            self.push(Trb::new(NO_OP, 0, 0));
        }
    }
}
