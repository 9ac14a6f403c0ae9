// SPDX-License-Identifier: GPL-2.0

//! Ties microframes to wall time.

use std::time::{Duration, Instant};

pub(crate) const MICROFRAME: Duration = Duration::from_micros(125);

/// Says which microframe it should be.
pub(crate) struct Clock {
    origin: Instant,
    microframe_at_origin: u64,
    period: Duration,
}

impl Clock {
    pub(crate) fn new() -> Self {
        Self {
            origin: Instant::now(),
            microframe_at_origin: 0,
            period: MICROFRAME,
        }
    }

    pub(crate) fn now(&self) -> u64 {
        let elapsed = self.origin.elapsed().as_nanos() / self.period.as_nanos();
        self.microframe_at_origin + elapsed as u64
    }

    pub(crate) fn time_until(&self, microframe: u64) -> Duration {
        let count = microframe.saturating_sub(self.microframe_at_origin);
        (self.period * u32::try_from(count).unwrap_or(u32::MAX))
            .saturating_sub(self.origin.elapsed())
    }

    pub(crate) fn set(&mut self, microframe: u64) {
        self.origin = Instant::now();
        self.microframe_at_origin = microframe;
    }

    pub(crate) fn slow_down(&mut self, factor: u32) {
        self.set(self.now());
        self.period = MICROFRAME * factor.max(1);
    }
}
