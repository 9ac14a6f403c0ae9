// SPDX-License-Identifier: GPL-2.0

//! A scenario's view of a device that it has plugged in.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// What a source sends and a sink expects. It starts afresh in every packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pattern {
    /// `usbtest`'s pattern 0.
    #[default]
    Zeros,
    /// `usbtest`'s pattern 1: the offset modulo 63.
    Mod63,
    /// All ones, which needs the most bit stuffing.
    Ones,
}

impl Pattern {
    /// A packet of this pattern.
    pub fn packet(self, length: usize) -> Vec<u8> {
        match self {
            Self::Zeros => vec![0; length],
            Self::Mod63 => (0..63).cycle().take(length).collect(),
            Self::Ones => vec![0xff; length],
        }
    }
}

/// What an endpoint other than a control endpoint has moved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Packets, empty ones included.
    pub packets: u64,
    /// Bytes.
    pub bytes: u64,
}

#[derive(Debug, Default)]
struct State {
    pattern: Pattern,
    traffic: BTreeMap<u8, Traffic>,
}

/// Counts a device's traffic and chooses its pattern. Clones share the state.
#[derive(Clone, Debug, Default)]
pub struct Monitor(Arc<Mutex<State>>);

impl Monitor {
    /// Chooses the pattern.
    pub fn set_pattern(&self, pattern: Pattern) {
        self.state().pattern = pattern;
    }

    /// The traffic of an endpoint since the last call.
    pub fn take_traffic(&self, endpoint_address: u8) -> Traffic {
        (self.state().traffic.remove(&endpoint_address)).unwrap_or_default()
    }

    pub(crate) fn pattern(&self) -> Pattern {
        self.state().pattern
    }

    pub(crate) fn count(&self, endpoint_address: u8, bytes: usize) {
        let mut state = self.state();
        let traffic = state.traffic.entry(endpoint_address).or_default();
        traffic.packets += 1;
        traffic.bytes += bytes as u64;
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
