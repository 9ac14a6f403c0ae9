// SPDX-License-Identifier: GPL-2.0

//! How a control, bulk or interrupt transfer becomes a chain of qTDs.

use core::{
    iter,
    num::NonZeroU32, //
};

use kernel::prelude::*;

use super::descriptor::{
    Link,
    Pid,
    Qtd,
    Token,
    ALIGNMENT, //
};
use crate::hcd::{
    device::Direction,
    dma::{
        Block,
        Dma,
        Pool,
        Span, //
    },
    queue::Queue, //
};

/// A qTD, and what the driver remembers about it.
pub(super) struct Td {
    pub(super) qtd: Block<Qtd>,
    /// How many bytes of the transfer's data it holds. A setup packet is not data.
    len: u32,
    next: Option<KBox<Td>>,
}

impl Td {
    /// The bytes that have moved, if `token` tells how far this qTD has got.
    pub(super) fn moved(&self, token: Token) -> u32 {
        self.len.saturating_sub(token.bytes_left().get())
    }

    pub(super) fn fell_short(&self, token: Token) -> bool {
        self.moved(token) < self.len
    }
}

/// The qTDs of one controller that are not in use.
pub(super) struct Spares {
    pool: Pool<Qtd>,
    /// Oldest first, so that a qTD rests for as long as possible before it is used again.
    unused: Queue<KBox<Td>>,
    /// Where a short packet sends a queue that is to stop.
    dead_end: Block<Qtd>,
}

impl Spares {
    /// Enough for several megabytes in flight. Any more go back to the pool.
    const KEPT: usize = 512;

    pub(super) fn new(dma: &Dma) -> Result<Self> {
        let pool = Pool::<Qtd>::new(dma, c"ehci_qtd", ALIGNMENT)?;
        let mut unused = Queue::new();
        unused.reserve(Self::KEPT, GFP_KERNEL)?;
        let dead_end = pool.alloc_sleeping()?;
        dead_end.make_inert();
        Ok(Self {
            pool,
            unused,
            dead_end,
        })
    }

    /// A qTD for the end of a new queue.
    pub(super) fn dummy(&self) -> Result<Block<Qtd>> {
        self.pool.alloc_atomic().inspect(|qtd| qtd.make_inert())
    }

    #[inline]
    fn take(&mut self) -> Result<KBox<Td>> {
        self.unused.pop_front().map_or_else(|| self.allocate(), Ok)
    }

    #[cold]
    fn allocate(&self) -> Result<KBox<Td>> {
        let td = Td {
            qtd: self.pool.alloc_atomic()?,
            len: 0,
            next: None,
        };
        Ok(KBox::new(td, GFP_ATOMIC)?)
    }
}

/// Where the controller goes when a packet of a transfer's data is short.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum AfterShort {
    /// OUT data cannot be short.
    Impossible,
    StatusStage,
    NextTransfer,
    /// The queue stops, so that the submitter can cancel what follows.
    Stop,
}

/// The unfinished qTDs of one transfer, in order.
pub(super) struct Chain {
    first: Option<KBox<Td>>,
    pub(super) after_short: AfterShort,
}

impl Chain {
    pub(super) fn first(&self) -> Option<&Td> {
        self.first.as_deref()
    }

    pub(super) fn first_mut(&mut self) -> Option<&mut Td> {
        self.first.as_deref_mut()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Td> {
        iter::successors(self.first(), |td| td.next.as_deref())
    }

    #[inline]
    fn pop(&mut self) -> Option<KBox<Td>> {
        let mut td = self.first.take()?;
        self.first = td.next.take();
        Some(td)
    }

    /// Gives up the first qTD, which the controller must be done with.
    #[inline]
    pub(super) fn recycle_first(&mut self, spares: &mut Spares) {
        if let Some(td) = self.pop() {
            // One that finds no room is freed.
            let _ = spares.unused.push_back(td);
        }
    }

    pub(super) fn recycle_all_but_last(&mut self, spares: &mut Spares) {
        while self.first().is_some_and(|td| td.next.is_some()) {
            self.recycle_first(spares);
        }
    }

    pub(super) fn recycle_all(&mut self, spares: &mut Spares) {
        while self.first.is_some() {
            self.recycle_first(spares);
        }
    }

    /// Points each qTD at the next, and the last one at `following`.
    pub(super) fn link(&self, following: Link, spares: &Spares) {
        let link_to = |td: &Td| Link::to_qtd(&td.qtd);
        let detour = match self.after_short {
            AfterShort::Impossible => Link::END,
            AfterShort::StatusStage => self.iter().last().map_or(Link::END, link_to),
            AfterShort::NextTransfer => following,
            AfterShort::Stop => Link::to_qtd(&spares.dead_end),
        };
        for td in self.iter() {
            let next = td.next.as_deref().map_or(following, link_to);
            let needs_detour = td.len != 0 && detour != next;
            td.qtd.next.set(next);
            td.qtd
                .after_short
                .set(if needs_detour { detour } else { Link::END });
        }
    }
}

impl Drop for Chain {
    fn drop(&mut self) {
        // Dropping the first link would recurse through all the others.
        while self.pop().is_some() {}
    }
}

/// What a transfer asks for, apart from its data.
#[derive(Clone, Copy)]
pub(super) struct Order {
    /// The setup packet, for a control transfer.
    pub(super) setup: Option<Span>,
    pub(super) direction: Direction,
    pub(super) zero_packet: bool,
    pub(super) short_is_error: bool,
    pub(super) interrupt: bool,
}

impl Order {
    fn after_short(&self) -> AfterShort {
        match self.direction {
            Direction::Out => AfterShort::Impossible,
            Direction::In if self.setup.is_some() => AfterShort::StatusStage,
            Direction::In if self.short_is_error => AfterShort::Stop,
            Direction::In => AfterShort::NextTransfer,
        }
    }
}

/// The memory that one qTD covers.
#[derive(Default)]
struct Buffer {
    pages: [u32; Qtd::PAGES],
    len: u32,
}

/// Cuts data into the largest buffers that qTDs can describe.
struct Cutter<I> {
    /// Empty only at the end of the data.
    span: Span,
    later: I,
    max_packet: NonZeroU32,
}

impl<I: Iterator<Item = Span>> Cutter<I> {
    fn new(mut spans: I, max_packet: NonZeroU32) -> Self {
        Self {
            span: spans.next().unwrap_or(Span::EMPTY),
            later: spans,
            max_packet,
        }
    }

    fn is_done(&self) -> bool {
        self.span.is_empty()
    }

    /// Spans share a buffer where one ends with a page and the next begins with one.
    #[inline]
    fn cut(&mut self) -> Result<Buffer> {
        let mut buffer = Buffer::default();
        for (index, page) in buffer.pages.iter_mut().enumerate() {
            let address = u32::try_from(self.span.address())?;
            let offset = address % Qtd::PAGE_SIZE;
            if self.is_done() || (index != 0 && offset != 0) {
                break;
            }

            let room = Qtd::PAGE_SIZE - offset;
            let mut len = self.span.len().min(room);
            if index == Qtd::PAGES - 1 && len < self.span.len() {
                len = len.saturating_sub((buffer.len + len) % self.max_packet);
            }
            *page = address;
            buffer.len += len;

            self.span = self.span.skip(len);
            if self.span.is_empty() {
                self.span = self.later.next().unwrap_or(Span::EMPTY);
            }
            if len < room {
                break;
            }
        }

        // A packet cannot continue in the next qTD, and a short one would end the transfer.
        if !self.is_done() && buffer.len % self.max_packet != 0 {
            return Err(EINVAL);
        }
        Ok(buffer)
    }
}

/// Which qTD of a transfer comes next.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Setup(Span),
    Data { toggle: bool },
    ZeroPacket,
    Status(Pid),
}

impl Stage {
    /// This stage's qTD, and the stage after it.
    #[inline]
    fn describe(
        self,
        order: &Order,
        data: &mut Cutter<impl Iterator<Item = Span>>,
    ) -> Result<(Buffer, Token, Option<Self>)> {
        let token = |pid, toggle| Token::zeroed().with_pid(pid).with_toggle(toggle);
        let (data_pid, status_pid) = match order.direction {
            Direction::In => (Pid::In, Pid::Out),
            Direction::Out => (Pid::Out, Pid::In),
        };

        Ok(match self {
            Self::Setup(packet) => {
                let buffer = Cutter::new(iter::once(packet), data.max_packet).cut()?;
                let next = if data.is_done() {
                    Self::Status(Pid::In)
                } else {
                    Self::Data { toggle: true }
                };
                (buffer, token(Pid::Setup, false), Some(next))
            }
            Self::Data { toggle } => {
                let buffer = data.cut()?;
                let is_control = order.setup.is_some();
                let next = if !data.is_done() {
                    // Only control transfers take their toggles from the qTDs.
                    let flips = is_control && (buffer.len / data.max_packet) % 2 == 1;
                    Some(Self::Data {
                        toggle: toggle != flips,
                    })
                } else if is_control {
                    Some(Self::Status(status_pid))
                } else {
                    let ends_full = || buffer.len != 0 && buffer.len % data.max_packet == 0;
                    (order.zero_packet && ends_full()).then_some(Self::ZeroPacket)
                };
                (buffer, token(data_pid, toggle), next)
            }
            Self::ZeroPacket => (Buffer::default(), token(Pid::Out, false), None),
            Self::Status(pid) => (Buffer::default(), token(pid, true), None),
        })
    }
}

/// A transfer's qTDs before they join their queue. Dropping it leaves the queue as it was.
///
/// The first qTD has to be the queue's dummy, since that is where the controller waits. Its buffer
/// is in the dummy already, its token is kept here, and the chain starts with the next dummy.
pub(super) struct Draft {
    pub(super) chain: Chain,
    pub(super) first_token: Token,
}

impl Draft {
    pub(super) fn new(
        order: &Order,
        data: impl Iterator<Item = Span>,
        max_packet: NonZeroU32,
        dummy: &Qtd,
        spares: &mut Spares,
    ) -> Result<Self> {
        let mut data = Cutter::new(data, max_packet);
        let mut chain = Chain {
            first: None,
            after_short: order.after_short(),
        };
        let mut first_token = None;

        let mut tail = &mut chain.first;
        let mut upcoming = Some(
            order
                .setup
                .map_or(Stage::Data { toggle: false }, Stage::Setup),
        );
        while let Some(stage) = upcoming {
            let (buffer, token, next) = stage.describe(order, &mut data)?;
            let token = token
                .try_with_bytes_left(buffer.len)?
                .with_interrupt(order.interrupt && next.is_none())
                .armed();

            let td = tail.insert(spares.take()?);
            td.len = if token.pid() == Pid::Setup {
                0
            } else {
                buffer.len
            };
            let qtd = if first_token.is_none() {
                first_token = Some(token);
                td.qtd.make_inert();
                dummy
            } else {
                td.qtd.token.set(token);
                &td.qtd
            };
            for (word, page) in qtd.pages.iter().zip(buffer.pages) {
                word.set(page);
            }
            (tail, upcoming) = (&mut td.next, next);
        }

        Ok(Self {
            chain,
            first_token: first_token.ok_or(EINVAL)?,
        })
    }
}
