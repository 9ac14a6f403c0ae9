// SPDX-License-Identifier: GPL-2.0

//! A small driver that keeps the rules, for tests to lead astray.

use std::collections::HashSet;
use std::mem;

use model_base::{Fault, GuestMemory, Machine, Rule, Trigger};
use xhci_model::{Command, Completion, Profile, Xhci};

use crate::trbs::{COMMAND_EVENT, Ring, TRANSFER_EVENT, Trb};

pub const USBCMD: u64 = 0x40;
pub const USBSTS: u64 = 0x44;
pub const DNCTRL: u64 = 0x54;
pub const CRCR: u64 = 0x58;
pub const DCBAAP: u64 = 0x70;
pub const CONFIG: u64 = 0x78;
pub const MFINDEX: u64 = 0x2000;
pub const IMAN: u64 = 0x2020;
pub const IMOD: u64 = 0x2024;
pub const ERSTSZ: u64 = 0x2028;
pub const ERSTBA: u64 = 0x2030;
pub const ERDP: u64 = 0x2038;
pub const NEXT_INTERRUPTER: u64 = 0x20;
const DOORBELLS: u64 = 0x3000;
const PCI_POWER_CONTROL: usize = 0xc4;

pub const RUN: u32 = 1 << 0;
pub const RESET: u32 = 1 << 1;
pub const INTERRUPTS: u32 = 1 << 2;
pub const SAVE: u32 = 1 << 8;
pub const RESTORE: u32 = 1 << 9;

pub const HALTED: u32 = 1 << 0;
pub const SYSTEM_ERROR: u32 = 1 << 2;
pub const RESTORE_ERROR: u32 = 1 << 10;
pub const NOT_READY: u32 = 1 << 11;
pub const CONTROLLER_ERROR: u32 = 1 << 12;

pub const ABORT: u64 = 1 << 2;
pub const RING_RUNNING: u32 = 1 << 3;
pub const HANDLER_BUSY: u64 = 1 << 3;

pub const ENABLED: u32 = 1 << 1;
pub const PORT_RESET: u32 = 1 << 4;
pub const POWER: u32 = 1 << 9;
pub const STROBE: u32 = 1 << 16;
pub const CHANGES: u32 = 0x7f << 17;
pub const WARM_RESET: u32 = 1 << 31;
pub const U0: u32 = 0;
pub const U3: u32 = 3;
pub const RESUME: u32 = 15;

pub const LOW_RAM: u64 = 0x10_0000;
pub const HIGH_RAM: u64 = 1 << 32;
const RAM_BYTES: usize = 4 << 20;

pub const SEGMENT_TRBS: u64 = 16;

/// Long enough for anything that does not wait for the driver.
pub const A_WHILE: u64 = 200;

pub fn portsc(port: u8) -> u64 {
    0x430 + 16 * u64::from(port)
}

pub struct Host {
    pub machine: Machine<Xhci>,
    pub memory: GuestMemory,
    pub profile: Profile,
    pub commands: Ring,
    pub dcbaa: u64,
    pub event_table: u64,
    /// The event ring's segments lie one after the other from here.
    pub event_ring: u64,
    events_read: u64,
    unclaimed: Vec<Trb>,
    free: u64,
}

impl Host {
    /// A controller that lacks only the Run bit.
    pub fn prepared(profile: Profile) -> Self {
        let memory = GuestMemory::anonymous(&[(LOW_RAM, RAM_BYTES), (HIGH_RAM, RAM_BYTES)]);
        let base = if profile.address_bits > 32 {
            HIGH_RAM
        } else {
            LOW_RAM
        };
        let mut host = Self {
            machine: Machine::enabled(Xhci::new(profile.clone()), memory.clone()),
            commands: Ring::new(&memory, base),
            dcbaa: base + 0x1000,
            event_table: base + 0x2000,
            event_ring: base + 0x3000,
            free: base + 0x4000,
            events_read: 0,
            unclaimed: Vec::new(),
            memory,
            profile,
        };
        let scratchpads = host.allocate(4096);
        host.store(host.dcbaa, scratchpads);
        for index in 0..u64::from(host.profile.scratchpads) {
            let buffer = host.allocate(host.profile.page_bytes);
            host.store(scratchpads + 8 * index, buffer);
        }
        for index in 0..host.segments() {
            let entry = host.event_table + 16 * index;
            host.store(entry, host.event_ring + 16 * SEGMENT_TRBS * index);
            host.store(entry + 8, SEGMENT_TRBS);
        }
        host.program();
        host
    }

    pub fn running(profile: Profile) -> Self {
        let mut host = Self::prepared(profile);
        host.start();
        host
    }

    pub fn modern() -> Self {
        Self::running(Profile::modern())
    }

    fn segments(&self) -> u64 {
        (1 << self.profile.event_segments_log2).min(2)
    }

    /// Writes the registers that a restore needs too.
    pub fn program(&mut self) {
        self.update(CONFIG, 0xff, 8);
        self.update(DNCTRL, 0xffff, 2);
        self.write_wide(DCBAAP, self.dcbaa);
        self.write_wide(CRCR, self.commands.pointer());
        self.update(ERSTSZ, 0xffff, self.segments() as u32);
        let reserved = self.read(ERSTBA) & 0x3f;
        self.write_wide(ERSTBA, self.event_table | u64::from(reserved));
        self.write_wide(ERDP, self.event_dequeue());
        self.write(IMOD, 0);
        self.update(IMAN, 3, 2);
    }

    pub fn start(&mut self) {
        self.update(USBCMD, 0, RUN | INTERRUPTS);
    }

    pub fn halt(&mut self) {
        self.update(USBCMD, RUN, 0);
        self.poll(USBSTS, HALTED, HALTED);
    }

    /// Halts, saves, and goes through D3.
    pub fn sleep(&mut self) {
        self.halt();
        self.update(USBCMD, 0, SAVE);
        self.poll(USBSTS, SAVE, 0);
        self.set_power_state(3);
        self.set_power_state(0);
        self.poll(USBSTS, NOT_READY, 0);
    }

    pub fn set_power_state(&mut self, state: u8) {
        self.machine.write_config(PCI_POWER_CONTROL, &[state]);
    }

    /// Reads and clears PME_Status.
    pub fn take_wake(&mut self) -> bool {
        let mut status = [0];
        self.machine.read_config(PCI_POWER_CONTROL + 1, &mut status);
        self.machine.write_config(PCI_POWER_CONTROL + 1, &status);
        status[0] & 0x80 != 0
    }

    pub fn wipe_command_ring(&mut self) {
        self.memory
            .write(self.commands.base, &[0; 16 * Ring::TRBS as usize]);
        self.commands = Ring::new(&self.memory, self.commands.base);
    }

    /// Says whether the restore succeeded.
    pub fn restore(&mut self) -> bool {
        self.update(USBCMD, 0, RESTORE);
        self.poll(USBSTS, RESTORE, 0);
        self.read(USBSTS) & RESTORE_ERROR == 0
    }

    /// Zeroed memory, aligned to its size.
    pub fn allocate(&mut self, bytes: u64) -> u64 {
        let address = self.free.next_multiple_of(bytes.next_power_of_two());
        self.free = address + bytes;
        address
    }

    pub fn new_ring(&mut self) -> Ring {
        let base = self.allocate(16 * Ring::TRBS);
        Ring::new(&self.memory, base)
    }

    pub fn store(&self, address: u64, value: u64) {
        self.memory.write(address, &value.to_le_bytes());
    }

    pub fn load(&self, address: u64) -> u64 {
        Trb::load(&self.memory, address).parameter
    }

    pub fn read(&mut self, register: u64) -> u32 {
        self.machine.read_u32(register)
    }

    pub fn write(&mut self, register: u64, value: u32) {
        self.machine.write_u32(register, value);
    }

    pub fn update(&mut self, register: u64, clear: u32, set: u32) {
        let value = self.read(register);
        self.write(register, (value & !clear) | set);
    }

    pub fn write_wide(&mut self, register: u64, value: u64) {
        self.write(register, value as u32);
        self.write(register + 4, (value >> 32) as u32);
    }

    pub fn poll(&mut self, register: u64, mask: u32, wanted: u32) {
        let reached = (0..A_WHILE).any(|_| {
            self.machine.step();
            self.read(register) & mask == wanted
        });
        assert!(reached, "register {register:#x} never had {wanted:#x}");
    }

    pub fn doorbell(&mut self, slot: u8, value: u32) {
        self.write(DOORBELLS + 4 * u64::from(slot), value);
    }

    pub fn write_port(&mut self, port: u8, bits: u32) {
        self.write(portsc(port), POWER | bits);
    }

    pub fn set_link(&mut self, port: u8, state: u32) {
        self.write_port(port, STROBE | (state << 5));
    }

    pub fn link(&mut self, port: u8) -> u32 {
        (self.read(portsc(port)) >> 5) & 15
    }

    pub fn inject(&mut self, fault: Fault) {
        self.machine.board.faults.inject(fault, Trigger::Now);
    }

    /// The value for ERDP.
    pub fn event_dequeue(&self) -> u64 {
        let position = self.events_read % (self.segments() * SEGMENT_TRBS);
        (self.event_ring + 16 * position) | (position / SEGMENT_TRBS)
    }

    fn read_events(&mut self) {
        let before = self.events_read;
        loop {
            let event = Trb::load(&self.memory, self.event_dequeue() & !0xf);
            let lap = self.events_read / (self.segments() * SEGMENT_TRBS);
            if u64::from(event.control & 1) == lap % 2 {
                break;
            }
            self.unclaimed.push(event);
            self.events_read += 1;
        }
        if self.events_read != before {
            self.update(IMAN, 0, 1);
            self.write_wide(ERDP, self.event_dequeue() | HANDLER_BUSY);
        }
    }

    /// Lets time pass, and takes the events of one type that have come so far.
    pub fn events_after(&mut self, microframes: u64, kind: u32) -> Vec<Trb> {
        for _ in 0..microframes {
            self.machine.step();
            self.read_events();
        }
        let all = mem::take(&mut self.unclaimed).into_iter();
        let (taken, left) = all.partition(|event| event.kind() == kind);
        self.unclaimed = left;
        taken
    }

    pub fn events(&mut self, kind: u32) -> Vec<Trb> {
        self.events_after(A_WHILE, kind)
    }

    /// Checks the pointer, completion code and length of the transfer events.
    #[track_caller]
    pub fn expect_transfers(&mut self, expected: &[(u64, Completion, u32)]) {
        let found: Vec<_> = self
            .events(TRANSFER_EVENT)
            .into_iter()
            .map(Trb::summary)
            .collect();
        let expected: Vec<_> = expected
            .iter()
            .map(|&(at, code, n)| (at, code as u32, n))
            .collect();
        assert_eq!(found, expected);
    }

    pub fn submit(&mut self, command: Trb) -> u64 {
        let address = self.commands.push(command);
        self.doorbell(0, 0);
        address
    }

    /// Runs a command, and gives its event.
    pub fn command(&mut self, command: Trb) -> Trb {
        let address = self.submit(command);
        let event = (0..A_WHILE).find_map(|_| self.events_after(1, COMMAND_EVENT).pop());
        let event = event.expect("the command never completed");
        assert_eq!(event.parameter, address);
        event
    }

    #[track_caller]
    pub fn succeed(&mut self, command: Trb) -> Trb {
        let event = self.command(command);
        let violations = &self.machine.board.violations;
        assert!(
            event.is(Completion::Success),
            "{event:x?}: {:?}",
            violations.take()
        );
        event
    }

    pub fn no_op() -> Trb {
        Trb::command(Command::NoOp, 0, 0)
    }

    #[track_caller]
    pub fn expect_violation(&mut self, rule: Rule) {
        self.events(0);
        let violations = self.machine.board.violations.take();
        let rules: HashSet<_> = violations.iter().map(|violation| violation.rule).collect();
        assert_eq!(rules, HashSet::from([rule]), "{violations:#?}");
    }
}

/// A test that does not ask for a violation must not cause one.
impl Drop for Host {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.machine.board.violations.take(), []);
        }
    }
}
