// SPDX-License-Identifier: GPL-2.0

//! The periodic budget of a high-speed bus, and the placement of endpoints in it.
//!
//! This is pure logic on `core` alone, so it also builds outside the kernel.

mod cost;

use core::ops::DerefMut;

pub(crate) use self::cost::Cost;

const MICROFRAMES_PER_FRAME: u16 = 8;

/// The longest period in microframes, after which the whole schedule repeats.
///
/// USB lets a host poll an interrupt endpoint more often than it asks.
pub(crate) const HORIZON: u16 = 256 * MICROFRAMES_PER_FRAME;

/// A number of microframes: a power of two, up to [`HORIZON`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Period(u16);

impl Period {
    /// The longest period that serves an endpoint at least every `microframes`.
    pub(crate) fn at_most(microframes: u32) -> Self {
        Self(1 << microframes.min(HORIZON.into()).checked_ilog2().unwrap_or(0))
    }
}

/// When an endpoint is served: in each microframe whose number is `phase` modulo `period`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Placement {
    period: Period,
    phase: u16,
}

impl Placement {
    /// The distance between the frames that serve the endpoint: a power of two.
    pub(crate) fn frame_period(self) -> u16 {
        self.period.0.div_ceil(MICROFRAMES_PER_FRAME)
    }

    pub(crate) fn first_frame(self) -> u16 {
        self.phase / MICROFRAMES_PER_FRAME
    }

    /// A bit for each microframe of those frames in which a transaction starts.
    pub(crate) fn start_mask(self) -> u8 {
        let every_period: u8 = match self.period.0 {
            1 => 0xff,
            2 => 0x55,
            4 => 0x11,
            _ => 0x01,
        };
        every_period << (self.phase % MICROFRAMES_PER_FRAME)
    }

    fn microframes(self) -> impl Iterator<Item = usize> {
        (0..HORIZON >> self.period.0.trailing_zeros())
            .map(move |round| usize::from(round * self.period.0 + self.phase))
    }
}

/// Bus time that an endpoint holds until [`Budget::release`].
#[derive(Debug, PartialEq, Eq)]
#[must_use]
pub(crate) struct Reservation {
    placement: Placement,
    cost: Cost,
}

impl Reservation {
    pub(crate) fn placement(&self) -> Placement {
        self.placement
    }
}

/// Every phase of the period has a microframe without room for the endpoint.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Full {
    /// The room that the best phase has.
    pub(crate) room: Cost,
}

/// What each microframe has left for periodic transfers.
///
/// The table is too large for a kernel stack, so the owner supplies its memory `M`.
pub(crate) struct Budget<M> {
    room: M,
}

impl<M: DerefMut<Target = [Cost]>> Budget<M> {
    /// An unused budget. `memory` needs [`HORIZON`] entries: a missing one counts as full.
    pub(crate) fn new(mut memory: M) -> Self {
        memory.fill(Cost::PERIODIC_LIMIT);
        Self { room: memory }
    }

    /// Reserves `cost` once in each `period`, in the phase that has the most room.
    ///
    /// Reads each microframe's entry at most twice. A refusal changes nothing.
    pub(crate) fn reserve(&mut self, period: Period, cost: Cost) -> Result<Reservation, Full> {
        let mut best = (Cost::ZERO, Placement { period, phase: 0 });
        for phase in 0..period.0 {
            let placement = Placement { period, phase };
            let room = self.room_at(placement);
            if room > best.0 {
                best = (room, placement);
            }
            if room == Cost::PERIODIC_LIMIT {
                break;
            }
        }

        let (room, placement) = best;
        if room < cost {
            return Err(Full { room });
        }
        self.update(placement, |room| room - cost);
        Ok(Reservation { placement, cost })
    }

    pub(crate) fn release(&mut self, reservation: Reservation) {
        self.update(reservation.placement, |room| room + reservation.cost);
    }

    fn room_at(&self, placement: Placement) -> Cost {
        let room = |microframe| self.room.get(microframe).copied().unwrap_or(Cost::ZERO);
        let tightest = placement.microframes().map(room).min();
        tightest.unwrap_or(Cost::ZERO)
    }

    fn update(&mut self, placement: Placement, change: impl Fn(Cost) -> Cost) {
        for microframe in placement.microframes() {
            if let Some(room) = self.room.get_mut(microframe) {
                *room = change(*room);
            }
        }
    }
}
