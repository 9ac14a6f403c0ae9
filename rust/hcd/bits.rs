// SPDX-License-Identifier: GPL-2.0

//! Setting a field of a `bitfield!` without a way to fail.

#![forbid(unsafe_code)]

use kernel::num::Bounded;

/// A number that becomes a field's largest value if it is too large for the field.
pub(crate) struct Clamped<T>(pub(crate) T);

impl<T: Into<u32>, const N: u32> From<Clamped<T>> for Bounded<u32, N> {
    #[inline]
    fn from(value: Clamped<T>) -> Self {
        let largest = u32::MAX >> (u32::BITS - N);
        Self::try_new(value.0.into().min(largest)).unwrap_or(Self::new::<0>())
    }
}
