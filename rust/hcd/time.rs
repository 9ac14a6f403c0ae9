// SPDX-License-Identifier: GPL-2.0

//! Points in time that a test can make up, which `Instant` does not allow.

use core::ops::Add;

use kernel::time::Delta;

use super::bindings;

/// A reading of the monotonic clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(i64);

impl Time {
    /// When the clock started.
    pub(crate) const BOOT: Self = Self(0);

    pub(crate) fn now() -> Self {
        // SAFETY: `ktime_get` has no preconditions.
        Self(unsafe { bindings::ktime_get() })
    }

    pub(crate) fn since_boot(self) -> Delta {
        Delta::from_nanos(self.0)
    }
}

impl Add<Delta> for Time {
    type Output = Self;

    fn add(self, delay: Delta) -> Self {
        Self(self.0.saturating_add(delay.as_nanos()))
    }
}
