// SPDX-License-Identifier: GPL-2.0

//! The asynchronous schedule: a ring of the QHs of control and bulk endpoints.

use kernel::{
    prelude::*,
    sync::barrier::{
        dma_mb,
        Write, //
    },
};

use super::{
    descriptor::{
        address_of,
        Link,
        Qh, //
    },
    list::{
        List,
        PipeId, //
    },
    pipe::Pipes,
    queue::Job, //
};
use crate::hcd::dma::{
    Block,
    Pool, //
};

pub(super) struct AsyncRing {
    /// Never removed, so that the ring always has its one head and its address stays valid.
    head: Block<Qh>,
    /// The pipes that follow the head.
    order: List,
}

impl AsyncRing {
    pub(super) fn new(qhs: &Pool<Qh>) -> Result<Self> {
        let head = qhs.alloc_sleeping()?;
        head.make_placeholder(true);
        head.horizontal.set(Link::to_qh(&head));
        Ok(Self {
            head,
            order: List::new(),
        })
    }

    pub(super) fn address(&self) -> u32 {
        address_of(&self.head)
    }

    pub(super) fn make_room(&mut self, id: PipeId) -> Result {
        self.order.make_room(id)
    }

    fn qh<'a>(&'a self, id: Option<PipeId>, pipes: &'a Pipes<impl Job>) -> &'a Block<Qh> {
        id.and_then(|id| pipes.qh(id)).unwrap_or(&self.head)
    }

    pub(super) fn insert(&mut self, id: PipeId, pipes: &Pipes<impl Job>) {
        if let Some(qh) = pipes.qh(id) {
            qh.horizontal.set(Link::to_qh(&self.head));
            dma_mb(Write);
            self.qh(self.order.last(), pipes)
                .horizontal
                .set(Link::to_qh(qh));
            self.order.push(id);
        }
    }

    /// Leads the ring past a pipe, if it is on it. Its own link stays, for a controller that is
    /// just there.
    pub(super) fn bypass(&mut self, id: PipeId, pipes: &Pipes<impl Job>) {
        if self.order.contains(id) {
            let next = Link::to_qh(self.qh(self.order.after(id), pipes));
            self.qh(self.order.before(id), pipes).horizontal.set(next);
            self.order.remove(id);
        }
    }

    #[cfg(kunit)]
    pub(super) fn head(&self) -> &Block<Qh> {
        &self.head
    }
}
