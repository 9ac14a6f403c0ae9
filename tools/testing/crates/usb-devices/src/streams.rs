// SPDX-License-Identifier: GPL-2.0

//! A SuperSpeed device with bulk streams.

use std::collections::{BTreeMap, VecDeque};

use model_base::usb::{Context, Endpoint, Speed, Transaction, TransferType};

use crate::{Description, Function, Monitor, Peripheral, Setting};

/// An ID for tests, to which no driver binds.
const ID: (u16, u16) = (0x1209, 0x0002);

/// Returns what is written to a stream on the same stream. It prefers the highest stream that is
/// ready, so transfers complete in another order than they were queued in.
pub type StreamLoopback = Peripheral<Streams>;

impl StreamLoopback {
    /// The number of its two endpoints, which are in setting 0.
    pub const ENDPOINT: u8 = 1;
    /// How many streams each has.
    pub const STREAMS: u16 = 16;

    /// The device.
    pub fn new() -> Self {
        let endpoints = [Self::ENDPOINT | 0x80, Self::ENDPOINT].map(|address| Endpoint {
            max_burst: 3,
            max_streams_log2: Self::STREAMS.ilog2() as u8,
            ..Endpoint::new(address, TransferType::Bulk, 1024, 0)
        });
        let settings = vec![Setting::new(&endpoints)];
        let description = Description::vendor(Speed::Super, ID, "Stream loopback", settings);
        Self::assemble(description, Streams::default(), Monitor::default())
    }
}

impl Default for StreamLoopback {
    fn default() -> Self {
        Self::new()
    }
}

/// The function of a [`StreamLoopback`].
#[derive(Default)]
pub struct Streams(BTreeMap<u16, VecDeque<Vec<u8>>>);

impl Function for Streams {
    fn select(&mut self, _: Option<u8>) {
        self.0.clear();
    }

    fn send(&mut self, _: &Endpoint, to: &Transaction<'_>, _: &Context) -> Option<Vec<u8>> {
        self.0.get_mut(&to.stream)?.pop_front()
    }

    fn receive(&mut self, packet: &[u8], from: &Transaction<'_>, _: &Context) -> bool {
        (self.0.entry(from.stream).or_default()).push_back(packet.to_vec());
        true
    }

    fn ready_streams(&self, endpoint_address: u8) -> Vec<u16> {
        let has_data = |stream: &u16| self.0.get(stream).is_some_and(|queue| !queue.is_empty());
        (1..=StreamLoopback::STREAMS)
            .rev()
            .filter(|stream| endpoint_address & 0x80 == 0 || has_data(stream))
            .collect()
    }
}
