// SPDX-License-Identifier: GPL-2.0

//! The tree of devices below the root ports, and the ways to reach one.

use std::fmt;

use super::{
    Context, Device, Hub, Port, PortKind, Response, Speed, Split, Transaction, Translator,
};
use crate::{Rule, Violations};

/// A root port and the hub ports below it, all counted from 1.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Location {
    ports: [u8; 7],
    depth: usize,
}

impl Location {
    /// A root port.
    pub const fn root(port: u8) -> Self {
        Self {
            ports: [port, 0, 0, 0, 0, 0, 0],
            depth: 1,
        }
    }

    /// Where an xHCI route string leads from a root port.
    pub fn from_route(root_port: u8, route: u32) -> Self {
        (0..5)
            .map(|tier| ((route >> (4 * tier)) & 0xf) as u8)
            .take_while(|&port| port != 0)
            .fold(Self::root(root_port), Self::child)
    }

    /// A port of the hub that is here.
    ///
    /// # Panics
    ///
    /// Below the sixth hub.
    #[must_use]
    pub const fn child(mut self, port: u8) -> Self {
        self.ports[self.depth] = port;
        self.depth += 1;
        self
    }

    /// Where the hub is that this port belongs to, unless it is a root port.
    pub fn parent(mut self) -> Option<Self> {
        self.depth -= 1;
        self.ports[self.depth] = 0;
        (self.depth > 0).then_some(self)
    }

    /// The port numbers, from the root down.
    pub fn ports(&self) -> &[u8] {
        &self.ports[..self.depth]
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ports: Vec<_> = self.ports().iter().map(u8::to_string).collect();
        f.write_str(&ports.join("."))
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The translator that serves a full- or low-speed device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TranslatorPort {
    /// Where the high-speed hub is.
    pub hub: Location,
    /// The port of that hub that leads to the device.
    pub port: u8,
    /// What kind of translator it is.
    pub translator: Translator,
}

/// A controller's root ports.
pub struct Bus {
    ports: Vec<Port>,
    context: Context,
}

impl Bus {
    /// Full- and low-speed devices behind a high-speed hub are reached by split transactions.
    pub const NEEDS_SPLIT: Rule = Rule("usb-needs-split");
    /// A split names the high-speed hub and the port that lead to the device.
    pub const SPLIT_TARGET: Rule = Rule("usb-split-target");

    /// Empty root ports that have power.
    pub fn new(ports: &[PortKind], violations: Violations) -> Self {
        Self {
            ports: ports.iter().copied().map(Port::new).collect(),
            context: Context { now: 0, violations },
        }
    }

    /// Sets the microframe that devices see. A [`Machine`](crate::Machine) does so itself.
    pub fn set_time(&mut self, microframe: u64) {
        self.context.now = microframe;
    }

    /// The root ports, from port 1.
    pub fn root_ports(&self) -> &[Port] {
        &self.ports
    }

    /// The root ports, from port 1.
    pub fn root_ports_mut(&mut self) -> &mut [Port] {
        &mut self.ports
    }

    /// The port at a location.
    pub fn port(&self, at: &Location) -> Option<&Port> {
        let siblings = match at.parent() {
            None => &self.ports,
            Some(hub) => self.device(&hub)?.hub()?.ports(),
        };
        siblings.get(index(at)?)
    }

    /// The port at a location.
    pub fn port_mut(&mut self, at: &Location) -> Option<&mut Port> {
        let siblings = match at.parent() {
            None => &mut self.ports,
            Some(hub) => self.hub_mut(&hub)?.ports_mut(),
        };
        siblings.get_mut(index(at)?)
    }

    /// Plugs a device in.
    ///
    /// # Panics
    ///
    /// If there is no such port, or it cannot carry the device's speed.
    pub fn plug(&mut self, at: &Location, device: Box<dyn Device>) {
        self.port_mut(at).expect("no such port").plug(device);
    }

    /// The device at a location.
    pub fn device(&self, at: &Location) -> Option<&dyn Device> {
        self.port(at)?.device()
    }

    /// The translator above the device at a location, if it needs one and has one.
    pub fn translator(&self, at: &Location) -> Option<TranslatorPort> {
        if self.device(at)?.speed() >= Speed::High {
            return None;
        }
        let hub = at.parent()?;
        match self.device(&hub)?.hub()?.translator() {
            Some(translator) => Some(TranslatorPort {
                hub,
                port: *at.ports().last()?,
                translator,
            }),
            None => self.translator(&hub),
        }
    }

    /// Where the USB 2 device with this address is, if every port on the way is enabled and awake.
    pub fn locate(&self, address: u8) -> Option<Location> {
        (1..)
            .zip(&self.ports)
            .filter(|(_, port)| port.kind() == PortKind::Usb2)
            .find_map(|(number, port)| search(port, Location::root(number), address))
    }

    /// Broadcasts a high-speed transaction, as EHCI does.
    pub fn transact(&mut self, transaction: &Transaction<'_>) -> Response {
        let Some(at) = self.locate(transaction.address) else {
            return Response::Silence;
        };
        if self.port(&at).and_then(Port::speed) != Some(Speed::High) {
            let detail = format!("high-speed token for the slower device at {at}");
            (self.context.violations).report(transaction.breaks(Self::NEEDS_SPLIT, detail));
            return Response::Silence;
        }
        self.transact_at(&at, transaction)
    }

    /// Broadcasts one half of a split transaction, as EHCI does.
    pub fn split(&mut self, split: &Split, transaction: &Transaction<'_>) -> Response {
        let context = self.context.clone();
        let hub = self.locate(split.hub);
        // Whoever has address 0 may not be the device that this transaction was meant for.
        if let Some(at) = (self.locate(transaction.address)).filter(|_| transaction.address != 0) {
            let actual = self.translator(&at).map(|tt| (Some(tt.hub), tt.port));
            if actual != Some((hub, split.port)) {
                let (hub, port) = (split.hub, split.port);
                let detail = format!("hub {hub} port {port} does not translate for {at}");
                (context.violations).report(transaction.breaks(Self::SPLIT_TARGET, detail));
                return Response::Silence;
            }
        }
        match hub.and_then(|hub| self.hub_mut(&hub)) {
            Some(hub) => hub.split(split, transaction, &context),
            None => Response::Silence,
        }
    }

    /// Sends a transaction along a route, at the device's own speed, as xHCI does.
    pub fn transact_at(&mut self, at: &Location, transaction: &Transaction<'_>) -> Response {
        let context = self.context.clone();
        if let Some(tt) = self.translator(at) {
            if let Some(hub) = self.hub_mut(&tt.hub) {
                hub.translate(tt.port, transaction, &context);
            }
        }
        match self.reach(at) {
            Some(port) => port.transact(transaction, &context),
            None => Response::Silence,
        }
    }

    /// The controller has halted a control or bulk endpoint for an error in this transaction. If
    /// there is a translator on the way, its buffer stays busy, and using the endpoint again before
    /// CLEAR_TT_BUFFER is a violation.
    pub fn strand_tt_buffer(&mut self, at: &Location, transaction: &Transaction<'_>) {
        if let Some(tt) = self.translator(at) {
            if let Some(hub) = self.hub_mut(&tt.hub) {
                hub.strand(tt.port, transaction);
            }
        }
    }

    fn hub_mut(&mut self, at: &Location) -> Option<&mut dyn Hub> {
        self.port_mut(at)?.device_mut()?.hub_mut()
    }

    /// The port at a location, if packets get that far.
    fn reach(&mut self, at: &Location) -> Option<&mut Port> {
        let siblings = match at.parent() {
            None => &mut self.ports,
            Some(hub) => self.reach(&hub)?.listener_mut()?.hub_mut()?.ports_mut(),
        };
        siblings.get_mut(index(at)?)
    }
}

fn index(at: &Location) -> Option<usize> {
    usize::from(*at.ports().last()?).checked_sub(1)
}

fn search(port: &Port, at: Location, address: u8) -> Option<Location> {
    let device = port.listener()?;
    if device.address() == address {
        return Some(at);
    }
    (1..)
        .zip(device.hub()?.ports())
        .find_map(|(number, port)| search(port, at.child(number), address))
}
