// SPDX-License-Identifier: GPL-2.0

//! The test driver's side of a device: its contexts and rings.

use std::collections::BTreeMap;

use model_base::usb::{
    self, Endpoint, Injection, Location, PacketFault, PortKind, Speed, TransferType,
};
use usb_devices::{Hub, SourceSink, StreamLoopback};
use xhci_model::{Command, Completion};

use crate::host::{CHANGES, ENABLED, Host, PORT_RESET, portsc};
use crate::trbs::{IOC, NORMAL, ON_SHORT, OPTION, Ring, TRANSFER_EVENT, Trb, control_stages};

// The endpoint IDs of a `SourceSink`.
pub const CONTROL: u8 = 1;
pub const BULK_OUT: u8 = 2;
pub const BULK_IN: u8 = 3;
pub const INTERRUPT_IN: u8 = 5;
pub const ISOCH_OUT: u8 = 6;
pub const ISOCH_IN: u8 = 7;
pub const LOOP_OUT: u8 = 8;
pub const LOOP_IN: u8 = 9;

pub const HUB_PORT: u8 = 2;
pub const HUB: u32 = 1 << 26;

/// An input context: the control context, the slot context, and endpoint `n` at `n + 1`.
pub struct Input(pub [[u32; 8]; 33]);

impl Input {
    pub fn set_flags(&mut self, add: u32, drop: u32) {
        self.0[0][..2].copy_from_slice(&[drop, add]);
    }

    pub fn slot(&mut self) -> &mut [u32; 8] {
        &mut self.0[1]
    }

    pub fn endpoint(&mut self, id: u8) -> &mut [u32; 8] {
        &mut self.0[usize::from(id) + 1]
    }

    pub fn set_dequeue(&mut self, id: u8, pointer: u64) {
        self.endpoint(id)[2..4].copy_from_slice(&[pointer as u32, (pointer >> 32) as u32]);
    }
}

/// A device with an enabled slot.
pub struct Device {
    pub slot: u8,
    pub at: Location,
    pub input: Input,
    pub output: u64,
    pub rings: BTreeMap<u8, Ring>,
    speed: Speed,
    endpoints: Vec<Endpoint>,
}

impl Device {
    /// Plugs a device into a root port, and prepares the input context for Address Device.
    pub fn plugged(host: &mut Host, device: Box<dyn usb::Device>) -> Self {
        let kind = PortKind::of(device.speed());
        let port = host.profile.ports(kind).next().unwrap();
        host.write_port(port, 0);
        host.machine.board.bus.plug(&Location::root(port), device);
        if kind == PortKind::Usb2 {
            host.write_port(port, PORT_RESET);
        }
        host.poll(portsc(port), ENABLED, ENABLED);
        host.write_port(port, CHANGES);
        Self::enable(host, Location::root(port))
    }

    /// The same for a full-speed `SourceSink` behind a hub.
    pub fn behind(host: &mut Host, hub: &Self) -> Self {
        let at = hub.at.child(HUB_PORT);
        let port = host.machine.board.bus.port_mut(&at).unwrap();
        port.set_power(true);
        port.plug(SourceSink::new(Speed::Full).boxed());
        port.reset();
        let mut device = Self::enable(host, at);
        device.input.slot()[0] |= u32::from(HUB_PORT);
        device.input.slot()[2] = u32::from(hub.slot) | (u32::from(HUB_PORT) << 8);
        device
    }

    fn enable(host: &mut Host, at: Location) -> Self {
        let slot = host.succeed(Trb::command(Command::EnableSlot, 0, 0)).slot();
        let output = host.allocate(2048);
        host.store(host.dcbaa + 8 * u64::from(slot), output);
        let plugged = host.machine.board.bus.device(&at).unwrap();
        let (speed, endpoints) = (plugged.speed(), plugged.endpoints());
        let mut device = Self {
            slot,
            at,
            input: Input([[0; 8]; 33]),
            output,
            rings: BTreeMap::new(),
            speed,
            endpoints,
        };
        let speed_id = [2, 1, 3, 4][speed as usize];
        device.input.slot()[0] = (speed_id << 20) | (1 << 27);
        device.input.slot()[1] = u32::from(at.ports()[0]) << 16;
        device.describe(host, device.endpoints[0]);
        device.input.set_flags(3, 0);
        device
    }

    fn describe(&mut self, host: &mut Host, endpoint: Endpoint) -> u8 {
        let inbound = endpoint.address & 0x80 != 0 || endpoint.kind == TransferType::Control;
        let id = 2 * (endpoint.address & 0xf) + u8::from(inbound);
        let (interval, payload) = match (endpoint.kind.is_periodic(), self.speed) {
            (false, _) => (0, 0),
            (true, Speed::Low | Speed::Full) => (3, endpoint.bytes_per_interval()),
            (true, _) => (
                u32::from(endpoint.interval) - 1,
                endpoint.bytes_per_interval(),
            ),
        };
        let mult = if host.profile.large_esit {
            0
        } else {
            endpoint.mult
        };
        let errors = if endpoint.kind == TransferType::Isochronous {
            0
        } else {
            3
        };
        let context = self.input.endpoint(id);
        context[0] = (u32::from(mult) << 8) | (interval << 16);
        context[1] = (errors << 1)
            | ((endpoint.kind as u32 + 4 * u32::from(inbound)) << 3)
            | (u32::from(endpoint.max_burst) << 8)
            | (u32::from(endpoint.max_packet) << 16);
        context[4] = 8 | (payload << 16);
        let ring = host.new_ring();
        self.input.set_dequeue(id, ring.pointer());
        self.rings.insert(id, ring);
        id
    }

    /// Writes the input context, and gives a command that points to it.
    pub fn with_input(&self, host: &mut Host, command: Command) -> Trb {
        let address = host.allocate(4096);
        for (index, context) in (0..).zip(&self.input.0) {
            let bytes: Vec<_> = context.iter().flat_map(|word| word.to_le_bytes()).collect();
            host.memory
                .write(address + index * host.profile.context_bytes, &bytes);
        }
        Trb::command(command, self.slot, address)
    }

    /// Runs a command with the input context, and gives its event.
    pub fn send(&self, host: &mut Host, command: Command) -> Trb {
        let command = self.with_input(host, command);
        host.command(command)
    }

    /// Addresses the device, and prepares the input context for Configure Endpoint.
    pub fn addressed(mut self, host: &mut Host) -> Self {
        let command = self.with_input(host, Command::AddressDevice);
        host.succeed(command);
        let mut added: u32 = 1;
        for endpoint in self.endpoints.clone().into_iter().skip(1) {
            added |= 1 << self.describe(host, endpoint);
        }
        self.input.set_flags(added, 0);
        self.input.slot()[0] = (self.input.slot()[0] & !(31 << 27)) | (added.ilog2() << 27);
        self
    }

    /// Configures the endpoints, on the controller and on the device.
    pub fn configured(mut self, host: &mut Host, setting: u16) -> Self {
        let command = self.with_input(host, Command::ConfigureEndpoint);
        host.succeed(command);
        self.request(host, 0, 9, 1, 0);
        self.request(host, 1, 11, setting, 0);
        self
    }

    pub fn source_sink(host: &mut Host, speed: Speed) -> Self {
        let device = Self::plugged(host, SourceSink::new(speed).boxed());
        device.addressed(host).configured(host, 1)
    }

    /// A single-TT hub whose input context has the hub fields, but that is not configured yet.
    pub fn hub(host: &mut Host) -> Self {
        let mut hub = Self::plugged(host, Hub::single_tt(4).boxed()).addressed(host);
        hub.input.slot()[0] |= HUB;
        hub.input.slot()[1] |= 4 << 24;
        hub.input.slot()[2] |= 1 << 16;
        hub
    }

    /// A hub, and a `SourceSink` behind its translator.
    pub fn translated(host: &mut Host) -> (Self, Self) {
        let hub = Self::hub(host).configured(host, 0);
        let device = Self::behind(host, &hub).addressed(host).configured(host, 1);
        (hub, device)
    }

    /// A `StreamLoopback` whose input context has streams 1 to 3, and the rings of those on its
    /// OUT and IN endpoints.
    pub fn with_streams(host: &mut Host) -> (Self, [Vec<Ring>; 2]) {
        let mut device = Self::plugged(host, StreamLoopback::new().boxed()).addressed(host);
        let rings = [BULK_OUT, BULK_IN].map(|id| {
            let array = host.allocate(64);
            device.input.endpoint(id)[0] |= (1 << 10) | (1 << 15);
            device.input.set_dequeue(id, array);
            let rings: Vec<_> = (0..4).map(|_| host.new_ring()).collect();
            for (stream, ring) in (0..).zip(&rings).skip(1) {
                host.store(array + 16 * stream, ring.pointer() | 2);
            }
            rings
        });
        (device, rings)
    }

    /// Runs a control request without data.
    #[track_caller]
    pub fn request(&mut self, host: &mut Host, kind: u8, code: u8, value: u16, index: u16) {
        self.start(
            host,
            CONTROL,
            &control_stages(kind, code, value, index, 0, 0),
        );
        let events = host.events(TRANSFER_EVENT);
        assert!(
            matches!(events[..], [event] if event.is(Completion::Success)),
            "{events:x?}"
        );
    }

    pub fn ring(&mut self, id: u8) -> &mut Ring {
        self.rings.get_mut(&id).unwrap()
    }

    pub fn doorbell(&self, host: &mut Host, id: u8) {
        host.doorbell(self.slot, id.into());
    }

    pub fn stream_doorbell(&self, host: &mut Host, id: u8, stream: u32) {
        host.doorbell(self.slot, u32::from(id) | (stream << 16));
    }

    /// Queues TRBs and rings the doorbell. Gives their addresses.
    pub fn start(&mut self, host: &mut Host, id: u8, trbs: &[Trb]) -> Vec<u64> {
        let addresses = trbs.iter().map(|&trb| self.ring(id).push(trb)).collect();
        self.doorbell(host, id);
        addresses
    }

    /// Starts a TD of one TRB. Gives its address.
    pub fn transfer(&mut self, host: &mut Host, id: u8, length: u32) -> u64 {
        let trb = normal(host, length).with(IOC);
        self.start(host, id, &[trb])[0]
    }

    pub fn command(&self, command: Command, id: u8) -> Trb {
        Trb::command(command, self.slot, 0).with(u32::from(id) << 16)
    }

    pub fn stop(&self, host: &mut Host, id: u8) {
        host.succeed(self.command(Command::StopEndpoint, id));
    }

    pub fn stop_all(&self, host: &mut Host) {
        self.rings.keys().for_each(|&id| self.stop(host, id));
    }

    pub fn reset(&self, host: &mut Host, id: u8) {
        host.succeed(self.command(Command::ResetEndpoint, id));
    }

    pub fn retry_softly(&self, host: &mut Host, id: u8) {
        host.succeed(self.command(Command::ResetEndpoint, id).with(OPTION));
        self.doorbell(host, id);
    }

    pub fn set_dequeue(&self, id: u8, parameter: u64) -> Trb {
        Trb {
            parameter,
            ..self.command(Command::SetDequeue, id)
        }
    }

    /// Moves the controller past everything that has been queued.
    pub fn skip_queued(&self, host: &mut Host, id: u8) {
        host.succeed(self.set_dequeue(id, self.rings[&id].pointer()));
    }

    pub fn inject(&self, host: &mut Host, id: u8, fault: PacketFault, times: u32) {
        let endpoint = (id / 2) | ((id % 2) << 7);
        let port = host.machine.board.bus.port_mut(&self.at).unwrap();
        port.inject(Injection {
            fault,
            endpoint,
            skip: 0,
            times,
        });
    }

    /// Halts an endpoint in a TD of 64 bytes. Gives the event.
    pub fn fail(&mut self, host: &mut Host, id: u8, fault: PacketFault, times: u32) -> Trb {
        self.inject(host, id, fault, times);
        self.transfer(host, id, 64);
        host.events(TRANSFER_EVENT)[0]
    }

    /// The address of an endpoint's context in the device context.
    pub fn context(&self, host: &Host, id: u8) -> u64 {
        self.output + u64::from(id) * host.profile.context_bytes
    }
}

/// A Normal TRB with a new buffer.
pub fn normal(host: &mut Host, length: u32) -> Trb {
    Trb::new(NORMAL, host.allocate(length.max(1).into()), length).with(ON_SHORT)
}

/// A modern controller with a `SourceSink`.
pub fn bench(speed: Speed) -> (Host, Device) {
    let mut host = Host::modern();
    let device = Device::source_sink(&mut host, speed);
    (host, device)
}
