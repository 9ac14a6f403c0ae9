// SPDX-License-Identifier: GPL-2.0

//! What a transaction costs on the high-speed bus, by section 5.11.3 of USB 2.0.

use core::ops::{
    Add,
    Sub, //
};

/// Bus time, as the number of bytes that 480 Mb/s carries in it. Arithmetic saturates.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cost(u16);

impl Cost {
    const BYTES_PER_MICROSECOND: u16 = 60;

    pub(crate) const ZERO: Self = Self(0);

    /// The 80% of a microframe that periodic transfers may take.
    pub(crate) const PERIODIC_LIMIT: Self = Self(100 * Self::BYTES_PER_MICROSECOND);

    /// `transactions` interrupt transactions of `max_packet` bytes, with the worst bit stuffing.
    pub(crate) fn interrupt(max_packet: u16, transactions: u8) -> Self {
        /// The token, the handshake, the framing of the data, and the gaps between the three.
        const PROTOCOL_BYTES: u64 = 55;

        let stuffed_bits = 3 + (u32::from(max_packet) * 8 * 7).div_ceil(6);
        let each = PROTOCOL_BYTES + u64::from(stuffed_bits.div_ceil(8));
        Self(u16::try_from(each * u64::from(transactions)).unwrap_or(u16::MAX))
    }

    pub(crate) fn as_micros_ceil(self) -> u16 {
        self.0.div_ceil(Self::BYTES_PER_MICROSECOND)
    }
}

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl Sub for Cost {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}
