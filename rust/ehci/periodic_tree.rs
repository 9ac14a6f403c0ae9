// SPDX-License-Identifier: GPL-2.0

//! The periodic schedule: the frame list, and the tree of interrupt QHs that hangs from it.
//!
//! Each frame visits its QHs from the longest period to the shortest, so frames share their tails.
//! On the way it passes one of 32 placeholder QHs, the anchors:
//!
//! ```text
//! frame n -> periods of 64 frames and more -> anchor n % 32 -> periods of 32 frames and less
//! ```
//!
//! A link or an unlink thus writes 32 pointers at most, for the price of one more QH to fetch.
//! No entry of the frame list is ever empty, which some AMD chips answer with stray DMA.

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
        make_room,
        PipeId, //
    },
    pipe::Pipes,
    queue::Job, //
};
use crate::{
    hcd::dma::{
        Block,
        Dma,
        Pool,
        Word, //
    },
    sched::Placement, //
};

/// The length of frame list that every controller has. Shorter ones are optional.
pub(super) const FRAMES: usize = 1024;
const ANCHORS: usize = 32;

type FrameList = [Word<Link>; FRAMES];

#[derive(Clone, Copy, Default)]
struct Node {
    /// In frames.
    period: u16,
    next: Option<PipeId>,
}

/// Something that points at the next QH.
#[derive(Clone, Copy)]
enum Holder {
    /// The start of a branch: the frames come first, and then the anchors.
    Root(usize),
    Pipe(PipeId),
}

pub(super) struct PeriodicTree {
    frames: Block<FrameList>,
    anchors: KVec<Block<Qh>>,
    /// The first pipe of each branch. A frame's branch ends before its anchor.
    roots: KVec<Option<PipeId>>,
    /// Indexed by pipe.
    nodes: KVec<Node>,
}

impl PeriodicTree {
    pub(super) fn new(dma: &Dma, qhs: &Pool<Qh>) -> Result<Self> {
        let mut anchors = KVec::with_capacity(ANCHORS, GFP_KERNEL)?;
        for _ in 0..ANCHORS {
            let anchor = qhs.alloc_sleeping()?;
            anchor.make_placeholder(false);
            anchors.push(anchor, GFP_KERNEL)?;
        }

        let frames = dma.alloc::<FrameList>(c"ehci_frames", size_of::<FrameList>())?;
        for (frame, anchor) in frames.iter().zip(anchors.iter().cycle()) {
            frame.set(Link::to_qh(anchor));
        }
        Ok(Self {
            frames,
            anchors,
            roots: KVec::from_elem(None, FRAMES + ANCHORS, GFP_KERNEL)?,
            nodes: KVec::new(),
        })
    }

    pub(super) fn address(&self) -> u32 {
        address_of(&self.frames)
    }

    pub(super) fn make_room(&mut self, id: PipeId) -> Result {
        make_room(&mut self.nodes, id, Node::default)
    }

    /// Links a pipe behind all others of its period.
    pub(super) fn insert(&mut self, id: PipeId, placement: Placement, pipes: &Pipes<impl Job>) {
        let period = placement.frame_period();
        if let Some(node) = self.nodes.get_mut(usize::from(id.get())) {
            *node = Node { period, next: None };
        }
        let Some(link) = pipes.qh(id).map(Link::to_qh) else {
            return;
        };

        for root in Self::branches(placement) {
            let holder = self.find(root, |other| {
                other == id || self.node(other).period < period
            });
            // Where this branch has merged with an earlier one, the pipe is on it already.
            if self.follower(holder) != Some(id) {
                self.copy_pointer(holder, Holder::Pipe(id), pipes);
                dma_mb(Write);
                self.point(holder, Some(id), link, pipes);
            }
        }
    }

    /// Leads every frame past a pipe. Its own link stays, for a controller that is just there.
    pub(super) fn bypass(&mut self, id: PipeId, placement: Placement, pipes: &Pipes<impl Job>) {
        for root in Self::branches(placement) {
            let holder = self.find(root, |other| other == id);
            if self.follower(holder) == Some(id) {
                self.copy_pointer(Holder::Pipe(id), holder, pipes);
            }
        }
    }

    /// The roots of the branches that a pipe belongs on.
    fn branches(placement: Placement) -> impl Iterator<Item = usize> {
        let period = usize::from(placement.frame_period());
        let roots = if period > ANCHORS {
            0..FRAMES
        } else {
            FRAMES..FRAMES + ANCHORS
        };
        roots
            .skip(placement.first_frame().into())
            .step_by(period.max(1))
    }

    /// What points at the first pipe of a branch that is `wanted`, or else the branch's end.
    fn find(&self, root: usize, wanted: impl Fn(PipeId) -> bool) -> Holder {
        let mut holder = Holder::Root(root);
        while let Some(next) = self.follower(holder).filter(|next| !wanted(*next)) {
            holder = Holder::Pipe(next);
        }
        holder
    }

    fn node(&self, id: PipeId) -> Node {
        self.nodes
            .get(usize::from(id.get()))
            .copied()
            .unwrap_or_default()
    }

    fn follower(&self, holder: Holder) -> Option<PipeId> {
        match holder {
            Holder::Root(root) => *self.roots.get(root)?,
            Holder::Pipe(id) => self.node(id).next,
        }
    }

    fn pointer<'a>(&'a self, holder: Holder, pipes: &'a Pipes<impl Job>) -> Option<&'a Word<Link>> {
        match holder {
            Holder::Root(root) => match root.checked_sub(FRAMES) {
                None => self.frames.get(root),
                Some(anchor) => Some(&self.anchors.get(anchor)?.horizontal),
            },
            Holder::Pipe(id) => Some(&pipes.qh(id)?.horizontal),
        }
    }

    fn copy_pointer(&mut self, from: Holder, to: Holder, pipes: &Pipes<impl Job>) {
        let link = self.pointer(from, pipes).map_or(Link::END, Word::get);
        self.point(to, self.follower(from), link, pipes);
    }

    fn point(&mut self, holder: Holder, next: Option<PipeId>, link: Link, pipes: &Pipes<impl Job>) {
        if let Some(pointer) = self.pointer(holder, pipes) {
            pointer.set(link);
        }
        let follower = match holder {
            Holder::Root(root) => self.roots.get_mut(root),
            Holder::Pipe(id) => self
                .nodes
                .get_mut(usize::from(id.get()))
                .map(|node| &mut node.next),
        };
        if let Some(follower) = follower {
            *follower = next;
        }
    }

    /// The QHs that the controller meets in `frame`, by the pointers that it follows.
    #[cfg(kunit)]
    pub(super) fn walk<'a>(
        &'a self,
        frame: usize,
        pipes: &'a Pipes<impl Job>,
    ) -> impl Iterator<Item = &'a Block<Qh>> {
        let resolve = |link: Link| {
            let qhs = pipes.ids().filter_map(|id| pipes.qh(id));
            Iterator::chain(qhs, &self.anchors).find(|qh| Link::to_qh(qh) == link)
        };
        let first = self
            .frames
            .get(frame)
            .and_then(|entry| resolve(entry.get()));
        core::iter::successors(first, move |qh| resolve(qh.horizontal.get()))
    }
}
