// SPDX-License-Identifier: GPL-2.0

//! How a transfer is laid out as Transfer Descriptors, and how far an event says that it got.

use core::num::NonZeroU32;

use kernel::prelude::*;

use super::{
    segment::Bounced,
    trb::{
        Control,
        Kind,
        Status,
        Trb, //
    },
    Batch,
    Extent,
    Position,
    Ring, //
};
use crate::hcd::{
    bits::Clamped,
    device::Direction,
    dma::Span,
    urb::Request, //
};

/// No TRB's buffer may cross a multiple of this.
const BOUNDARY: u32 = 64 * 1024;

/// The data of a transfer. An URB is one, and tests make up others.
pub(crate) trait Payload {
    fn len(&self) -> u32;
    fn direction(&self) -> Direction;
    fn spans(&self) -> impl Iterator<Item = Span>;
    /// Fills a bounce buffer for OUT. For IN, only says whether one could be emptied later.
    fn prepare_bounce(&self, offset: u32, buffer: &mut [u8]) -> Result;
}

impl Payload for Request {
    fn len(&self) -> u32 {
        self.len()
    }

    fn direction(&self) -> Direction {
        self.direction()
    }

    fn spans(&self) -> impl Iterator<Item = Span> {
        self.spans()
    }

    fn prepare_bounce(&self, offset: u32, buffer: &mut [u8]) -> Result {
        match self.direction() {
            Direction::Out => self.read(offset, buffer),
            Direction::In => self.is_cpu_accessible().then_some(()).ok_or(EINVAL),
        }
    }
}

/// What the layout depends on besides the data.
#[derive(Clone, Copy)]
pub(crate) struct Format {
    pub(crate) max_packet: NonZeroU32,
    /// Before version 1.0, TD Size counts KiB, and a Setup TRB does not name the data stage.
    pub(crate) before_1_0: bool,
}

impl Format {
    /// The TD Size of a TRB of `len` bytes at `offset` of `total`.
    #[inline]
    fn td_size(self, offset: u32, len: u32, total: u32) -> u32 {
        let through = offset + len;
        if self.before_1_0 {
            (total - offset) >> 10
        } else if through == total {
            0
        } else {
            total.div_ceil(self.max_packet.get()) - through / self.max_packet
        }
    }
}

/// Where a transfer's data is on the ring.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Placement {
    /// The last TRB before a status stage or a closing empty packet.
    last_data: Position,
    len: u32,
    /// Whether any of it goes through a bounce buffer.
    pub(crate) bounces: bool,
}

impl Placement {
    /// The bytes moved once the controller is `residue` from the end of the TRB at `position`.
    #[inline]
    pub(crate) fn moved(
        &self,
        ring: &Ring,
        extent: Extent,
        position: Position,
        residue: u32,
    ) -> u32 {
        let through = if position >= self.last_data {
            self.len
        } else {
            let lengths = extent.first.through(position).map(|trb| ring.data_len(trb));
            lengths.fold(0, u32::saturating_add).min(self.len)
        };
        match residue {
            0 => through,
            _ => through.saturating_sub(residue.min(ring.data_len(position))),
        }
    }
}

/// Walks over a payload's spans in steps of any size.
struct Cursor<I> {
    spans: I,
    current: Span,
}

impl<I: Iterator<Item = Span>> Cursor<I> {
    /// The contiguous bytes ahead. Fails if the scatter list is shorter than the URB claims.
    #[inline]
    fn peek(&mut self) -> Result<Span> {
        while self.current.is_empty() {
            self.current = self.spans.next().ok_or(EINVAL)?;
        }
        Ok(self.current)
    }

    #[inline]
    fn advance(&mut self, mut len: u32) -> Result {
        while len != 0 {
            let step = self.peek()?.len().min(len);
            self.current = self.current.skip(step);
            len -= step;
        }
        Ok(())
    }
}

impl Batch<'_> {
    /// Appends a bulk or interrupt transfer. Only its very last TRB asks for an event.
    #[inline]
    pub(crate) fn push_normal(
        &mut self,
        format: Format,
        payload: &impl Payload,
        zero_packet: bool,
    ) -> Result<Placement> {
        let normal = Control::new(Kind::Normal);
        let len = payload.len();
        let zero_packet = zero_packet && len != 0 && len % format.max_packet == 0;
        let placement = self.push_data(format, payload, normal, !zero_packet)?;
        if zero_packet {
            self.push(Trb::new(normal.with_interrupt_on_completion(true), 0))?;
        }
        Ok(placement)
    }

    /// Appends the two or three stages of a control transfer.
    pub(crate) fn push_control(
        &mut self,
        format: Format,
        setup: [u8; 8],
        payload: &impl Payload,
    ) -> Result<Placement> {
        let has_data = payload.len() != 0;
        let inward = has_data && payload.direction() == Direction::In;
        let data_stage = match has_data && !format.before_1_0 {
            true => 2 + u8::from(inward),
            false => 0,
        };

        let mut placement = Placement {
            last_data: self.push(Trb {
                parameter: u64::from_le_bytes(setup),
                status: Status::zeroed().with_const_length::<8>(),
                control: Control::new(Kind::Setup)
                    .with_immediate(true)
                    .with_data_stage(Clamped(data_stage)),
            })?,
            len: 0,
            bounces: false,
        };
        if has_data {
            let first = Control::new(Kind::Data).with_inward(inward);
            placement = self.push_data(format, payload, first, false)?;
        }
        let status = Control::new(Kind::Status).with_inward(!inward);
        self.push(Trb::new(status.with_interrupt_on_completion(true), 0))?;
        Ok(placement)
    }

    /// Appends one TD whose first TRB is like `control`.
    #[inline]
    fn push_data(
        &mut self,
        format: Format,
        payload: &impl Payload,
        mut control: Control,
        interrupt: bool,
    ) -> Result<Placement> {
        let total = payload.len();
        let inward = payload.direction() == Direction::In;
        let mut cursor = Cursor {
            spans: payload.spans(),
            current: Span::EMPTY,
        };
        let mut offset = 0;
        let mut bounces = false;

        loop {
            let remaining = total - offset;
            let mut piece = Span::EMPTY;
            if remaining != 0 {
                piece = cursor.peek()?.take(remaining);
                piece = piece.take(BOUNDARY - (piece.address() % u64::from(BOUNDARY)) as u32);
            }

            // A controller may end the packet at a link, so whole packets come before one.
            if self.nears_link() && piece.len() < remaining {
                let excess = (offset + piece.len()) % format.max_packet;
                if excess < piece.len() {
                    piece = piece.take(piece.len() - excess);
                } else {
                    let len = remaining.min(format.max_packet.get() - offset % format.max_packet);
                    let fill = |buffer: &mut [u8]| payload.prepare_bounce(offset, buffer);
                    piece = self.bounce(Bounced { offset, len }, fill)?;
                    bounces = true;
                }
            }

            cursor.advance(piece.len())?;
            let is_last = piece.len() == remaining;
            let last_data = self.push(Trb {
                parameter: piece.address(),
                status: Status::zeroed()
                    .with_length(Clamped(piece.len()))
                    .with_td_size(Clamped(format.td_size(offset, piece.len(), total))),
                control: control
                    .with_interrupt_on_short(inward)
                    .with_chained(!is_last)
                    .with_interrupt_on_completion(is_last && interrupt),
            })?;
            if is_last {
                return Ok(Placement {
                    last_data,
                    len: total,
                    bounces,
                });
            }
            offset += piece.len();
            control = Control::new(Kind::Normal);
        }
    }
}
