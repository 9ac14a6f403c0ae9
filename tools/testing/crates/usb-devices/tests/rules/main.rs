// SPDX-License-Identifier: GPL-2.0

//! Each rule is kept once and broken once.

mod devices;
mod hubs;
mod periodic_splits;

use model_base::usb::{
    Bus, Device, Location, PortKind, Response, Speed, Split, SplitPart, SplitPhase, Token,
    Transaction, TransferType,
};
use model_base::{Rule, Violations};
use usb_devices::{Request, host};

const ROOT: Location = Location::root(1);
/// The address of the device in the root port. The one in port `n` of a hub has `10 + n`.
const ADDRESS: u8 = 1;
const DESCRIPTOR: u64 = 0x1000;
const START: SplitPhase = SplitPhase::Start(SplitPart::All);

/// A bus that fails the test if a violation is left over.
struct Fixture {
    bus: Bus,
    violations: Violations,
}

impl Fixture {
    fn new(device: Box<dyn Device>, setting: u8) -> Self {
        let violations = Violations::default();
        let mut bus = Bus::new(&[PortKind::of(device.speed())], violations.clone());
        bus.plug(&ROOT, device);
        host::enumerate(&mut bus, &ROOT, ADDRESS, setting);
        Self { bus, violations }
    }

    fn with_child(mut self, port: u8, device: Box<dyn Device>) -> Self {
        self.bus.plug(&ROOT.child(port), device);
        host::enumerate(&mut self.bus, &ROOT.child(port), 10 + port, 1);
        self
    }

    fn send(&mut self, endpoint: u8, kind: TransferType, token: Token<'_>) -> Response {
        (self.bus).transact_at(&ROOT, &transaction(ADDRESS, endpoint, kind, token))
    }

    fn request(&mut self, request: Request) -> Vec<u8> {
        host::control(&mut self.bus, &ROOT, request, &[]).unwrap()
    }

    /// Sends a split that names the right hub, port and speed.
    fn split(&mut self, phase: SplitPhase, microframe: u64, of: &Transaction<'_>) -> Response {
        let port = of.address - 10;
        let device = self.bus.device(&ROOT.child(port));
        let split = Split {
            hub: ADDRESS,
            port,
            speed: device.map_or(Speed::Full, Device::speed),
            phase,
            microframe,
        };
        self.bus.set_time(microframe);
        self.bus.split(&split, of)
    }

    #[track_caller]
    fn expect(&self, rules: &[Rule]) {
        assert_eq!(self.violations.take_rules(), rules);
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.violations.take(), []);
        }
    }
}

fn transaction(address: u8, endpoint: u8, kind: TransferType, token: Token<'_>) -> Transaction<'_> {
    Transaction {
        address,
        endpoint,
        kind,
        stream: 0,
        token,
        descriptor: DESCRIPTOR,
    }
}
