// SPDX-License-Identifier: GPL-2.0

//! The data structures of chapter 3 of the EHCI specification, in their long (64-bit) forms.

pub(crate) const PAGE_SIZE: u32 = 4096;

/// A run of bits in one word of a descriptor of type `D`.
pub(crate) struct Field<D> {
    pub(crate) word: usize,
    shift: u32,
    mask: u32,
    descriptor: std::marker::PhantomData<D>,
}

impl<D> Clone for Field<D> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<D> Copy for Field<D> {}

impl<D> Field<D> {
    const fn bits(word: usize, high: u32, low: u32) -> Self {
        Self {
            word,
            shift: low,
            mask: (u32::MAX >> (31 - high + low)) << low,
            descriptor: std::marker::PhantomData,
        }
    }

    const fn bit(word: usize, bit: u32) -> Self {
        Self::bits(word, bit, bit)
    }

    const fn whole(word: usize) -> Self {
        Self::bits(word, 31, 0)
    }
}

/// A copy of a descriptor.
pub(crate) trait Descriptor: Copy + Default + PartialEq {
    const NAME: &'static str;

    fn words(&self) -> &[u32];
    fn words_mut(&mut self) -> &mut [u32];

    fn get(&self, field: Field<Self>) -> u32 {
        (self.words()[field.word] & field.mask) >> field.shift
    }

    fn is(&self, field: Field<Self>) -> bool {
        self.get(field) != 0
    }

    fn set(&mut self, field: Field<Self>, value: impl Into<u32>) {
        let word = &mut self.words_mut()[field.word];
        *word = (*word & !field.mask) | ((value.into() << field.shift) & field.mask);
    }

    fn with(mut self, field: Field<Self>, value: impl Into<u32>) -> Self {
        self.set(field, value);
        self
    }

    fn link(&self, field: Field<Self>) -> Link {
        Link(self.get(field))
    }

    /// Says how `now` differs from this copy.
    fn difference(&self, now: &Self) -> Option<String> {
        let mut pairs = self.words().iter().zip(now.words()).enumerate();
        let (index, (old, new)) = pairs.find(|(_, (old, new))| old != new)?;
        Some(format!(
            "word {index} of the {} went from {old:#010x} to {new:#010x}",
            Self::NAME
        ))
    }
}

macro_rules! descriptor {
    ($(#[$doc:meta])* $type:ident, $name:literal, $words:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub(crate) struct $type([u32; $words]);

        impl Descriptor for $type {
            const NAME: &'static str = $name;

            fn words(&self) -> &[u32] {
                &self.0
            }

            fn words_mut(&mut self) -> &mut [u32] {
                &mut self.0
            }
        }
    };
}

/// What a link of a schedule points at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Itd,
    Qh,
    Sitd,
    Fstn,
}

/// A pointer to a descriptor, with its type and terminate bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Link(pub(crate) u32);

impl Link {
    pub(crate) fn target(self) -> Option<u32> {
        (self.0 & 1 == 0).then_some(self.0 & !0x1f)
    }

    pub(crate) fn kind(self) -> Kind {
        [Kind::Itd, Kind::Qh, Kind::Sitd, Kind::Fstn][((self.0 >> 1) & 3) as usize]
    }

    /// Whether the address reaches into the bits between the type and the pointer.
    pub(crate) fn is_misaligned(self) -> bool {
        self.target().is_some() && self.0 & 0x18 != 0
    }
}

/// The token that a qTD sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pid {
    Out,
    In,
    Setup,
}

descriptor!(
    /// A queue element transfer descriptor, or the overlay of a QH.
    Qtd, "qTD", 13
);

impl Qtd {
    pub(crate) const NEXT: Field<Self> = Field::whole(0);
    pub(crate) const ALT_NEXT: Field<Self> = Field::whole(1);
    pub(crate) const TOKEN: Field<Self> = Field::whole(2);
    pub(crate) const PING: Field<Self> = Field::bit(2, 0);
    pub(crate) const DO_COMPLETE: Field<Self> = Field::bit(2, 1);
    pub(crate) const MISSED_MICROFRAME: Field<Self> = Field::bit(2, 2);
    pub(crate) const TRANSACTION_ERROR: Field<Self> = Field::bit(2, 3);
    pub(crate) const BABBLE: Field<Self> = Field::bit(2, 4);
    pub(crate) const HALTED: Field<Self> = Field::bit(2, 6);
    pub(crate) const ACTIVE: Field<Self> = Field::bit(2, 7);
    pub(crate) const PID: Field<Self> = Field::bits(2, 9, 8);
    pub(crate) const ERROR_COUNT: Field<Self> = Field::bits(2, 11, 10);
    pub(crate) const PAGE: Field<Self> = Field::bits(2, 14, 12);
    pub(crate) const IOC: Field<Self> = Field::bit(2, 15);
    pub(crate) const BYTES: Field<Self> = Field::bits(2, 30, 16);
    pub(crate) const TOGGLE: Field<Self> = Field::bit(2, 31);
    pub(crate) const OFFSET: Field<Self> = Field::bits(3, 11, 0);
    /// In an overlay: the microframes whose complete-split has been sent.
    pub(crate) const SPLIT_PROGRESS: Field<Self> = Field::bits(4, 7, 0);
    /// In an overlay: the frame of the start-split.
    pub(crate) const FRAME_TAG: Field<Self> = Field::bits(5, 4, 0);
    /// In an overlay: the bytes that complete-splits have brought so far.
    pub(crate) const SPLIT_BYTES: Field<Self> = Field::bits(5, 11, 5);

    pub(crate) fn pid(&self) -> Option<Pid> {
        [Pid::Out, Pid::In, Pid::Setup]
            .get(self.get(Self::PID) as usize)
            .copied()
    }

    pub(crate) fn buffer(&self) -> Buffer {
        Buffer::new(
            &self.0[3..8],
            &self.0[8..13],
            self.get(Self::PAGE),
            self.get(Self::OFFSET),
        )
    }

    /// Records that `bytes` more have been moved.
    pub(crate) fn consume(&mut self, bytes: u32) {
        let position = self.buffer().position + bytes;
        self.set(Self::PAGE, position / PAGE_SIZE);
        self.set(Self::OFFSET, position % PAGE_SIZE);
        self.set(Self::BYTES, self.get(Self::BYTES) - bytes);
    }
}

descriptor!(
    /// A queue head.
    Qh, "QH", 17
);

impl Qh {
    pub(crate) const LINK: Field<Self> = Field::whole(0);
    pub(crate) const ADDRESS: Field<Self> = Field::bits(1, 6, 0);
    pub(crate) const INACTIVATE: Field<Self> = Field::bit(1, 7);
    pub(crate) const ENDPOINT: Field<Self> = Field::bits(1, 11, 8);
    pub(crate) const SPEED: Field<Self> = Field::bits(1, 13, 12);
    pub(crate) const TOGGLE_FROM_QTD: Field<Self> = Field::bit(1, 14);
    pub(crate) const HEAD: Field<Self> = Field::bit(1, 15);
    pub(crate) const MAX_PACKET: Field<Self> = Field::bits(1, 26, 16);
    pub(crate) const CONTROL: Field<Self> = Field::bit(1, 27);
    pub(crate) const NAK_RELOAD: Field<Self> = Field::bits(1, 31, 28);
    pub(crate) const START_MASK: Field<Self> = Field::bits(2, 7, 0);
    pub(crate) const COMPLETE_MASK: Field<Self> = Field::bits(2, 15, 8);
    pub(crate) const HUB: Field<Self> = Field::bits(2, 22, 16);
    pub(crate) const PORT: Field<Self> = Field::bits(2, 29, 23);
    pub(crate) const MULT: Field<Self> = Field::bits(2, 31, 30);
    pub(crate) const CURRENT: Field<Self> = Field::whole(3);

    pub(crate) const FULL_SPEED: u32 = 0;
    pub(crate) const LOW_SPEED: u32 = 1;
    pub(crate) const HIGH_SPEED: u32 = 2;

    const OVERLAY: usize = 4;
    pub(crate) const TOKEN: Field<Self> = Field::whole(Self::OVERLAY + Qtd::TOKEN.word);

    pub(crate) fn is_split(&self) -> bool {
        self.get(Self::SPEED) != Self::HIGH_SPEED
    }

    pub(crate) fn overlay(&self) -> Qtd {
        let mut overlay = Qtd::default();
        overlay.0.copy_from_slice(&self.0[Self::OVERLAY..]);
        overlay
    }

    pub(crate) fn with_overlay(mut self, overlay: Qtd) -> Self {
        self.0[Self::OVERLAY..].copy_from_slice(&overlay.0);
        self
    }
}

descriptor!(
    /// A high-speed isochronous transfer descriptor.
    Itd, "iTD", 23
);

impl Itd {
    pub(crate) const LINK: Field<Self> = Field::whole(0);
    pub(crate) const ADDRESS: Field<Self> = Field::bits(9, 6, 0);
    pub(crate) const ENDPOINT: Field<Self> = Field::bits(9, 11, 8);
    pub(crate) const MAX_PACKET: Field<Self> = Field::bits(10, 10, 0);
    pub(crate) const IN: Field<Self> = Field::bit(10, 11);
    pub(crate) const MULT: Field<Self> = Field::bits(11, 1, 0);

    /// The fields of the transaction in `microframe`.
    pub(crate) const fn slot(microframe: u32) -> Slot {
        let word = 1 + microframe as usize;
        Slot {
            whole: Field::whole(word),
            offset: Field::bits(word, 11, 0),
            page: Field::bits(word, 14, 12),
            ioc: Field::bit(word, 15),
            length: Field::bits(word, 27, 16),
            transaction_error: Field::bit(word, 28),
            babble: Field::bit(word, 29),
            active: Field::bit(word, 31),
        }
    }

    pub(crate) fn buffer(&self, slot: &Slot) -> Buffer {
        Buffer::new(
            &self.0[9..16],
            &self.0[16..23],
            self.get(slot.page),
            self.get(slot.offset),
        )
    }
}

/// One of the eight transactions of an iTD.
pub(crate) struct Slot {
    pub(crate) whole: Field<Itd>,
    pub(crate) offset: Field<Itd>,
    pub(crate) page: Field<Itd>,
    pub(crate) ioc: Field<Itd>,
    pub(crate) length: Field<Itd>,
    pub(crate) transaction_error: Field<Itd>,
    pub(crate) babble: Field<Itd>,
    pub(crate) active: Field<Itd>,
}

descriptor!(
    /// A split isochronous transfer descriptor.
    Sitd, "siTD", 9
);

impl Sitd {
    pub(crate) const LINK: Field<Self> = Field::whole(0);
    pub(crate) const TARGET: Field<Self> = Field::whole(1);
    pub(crate) const ADDRESS: Field<Self> = Field::bits(1, 6, 0);
    pub(crate) const ENDPOINT: Field<Self> = Field::bits(1, 11, 8);
    pub(crate) const HUB: Field<Self> = Field::bits(1, 22, 16);
    pub(crate) const PORT: Field<Self> = Field::bits(1, 30, 24);
    pub(crate) const IN: Field<Self> = Field::bit(1, 31);
    pub(crate) const START_MASK: Field<Self> = Field::bits(2, 7, 0);
    pub(crate) const COMPLETE_MASK: Field<Self> = Field::bits(2, 15, 8);
    pub(crate) const STATE: Field<Self> = Field::whole(3);
    pub(crate) const DO_COMPLETE: Field<Self> = Field::bit(3, 1);
    pub(crate) const MISSED_MICROFRAME: Field<Self> = Field::bit(3, 2);
    pub(crate) const TRANSACTION_ERROR: Field<Self> = Field::bit(3, 3);
    pub(crate) const BABBLE: Field<Self> = Field::bit(3, 4);
    pub(crate) const TRANSLATOR_ERROR: Field<Self> = Field::bit(3, 6);
    pub(crate) const ACTIVE: Field<Self> = Field::bit(3, 7);
    pub(crate) const SPLIT_PROGRESS: Field<Self> = Field::bits(3, 15, 8);
    pub(crate) const BYTES: Field<Self> = Field::bits(3, 25, 16);
    pub(crate) const PAGE: Field<Self> = Field::bit(3, 30);
    pub(crate) const IOC: Field<Self> = Field::bit(3, 31);
    pub(crate) const OFFSET: Field<Self> = Field::bits(4, 11, 0);
    pub(crate) const START_COUNT: Field<Self> = Field::bits(5, 2, 0);
    pub(crate) const POSITION: Field<Self> = Field::bits(5, 4, 3);
    pub(crate) const BACK: Field<Self> = Field::whole(6);

    pub(crate) const POSITION_ALL: u32 = 0;
    pub(crate) const POSITION_BEGIN: u32 = 1;
    pub(crate) const POSITION_MIDDLE: u32 = 2;
    pub(crate) const POSITION_END: u32 = 3;

    pub(crate) fn buffer(&self) -> Buffer {
        Buffer::new(
            &self.0[4..6],
            &self.0[7..9],
            self.get(Self::PAGE),
            self.get(Self::OFFSET),
        )
    }

    /// Records that `bytes` more have been moved.
    pub(crate) fn consume(&mut self, bytes: u32) {
        let position = self.buffer().position + bytes;
        self.set(Self::PAGE, position >= PAGE_SIZE);
        self.set(Self::OFFSET, position % PAGE_SIZE);
        self.set(Self::BYTES, self.get(Self::BYTES) - bytes);
    }
}

descriptor!(
    /// A frame span traversal node.
    Fstn, "FSTN", 2
);

impl Fstn {
    pub(crate) const LINK: Field<Self> = Field::whole(0);
    pub(crate) const BACK: Field<Self> = Field::whole(1);
}

/// The pages of a transfer descriptor, and how far into them the transfer has got.
pub(crate) struct Buffer {
    pub(crate) pages: Vec<u64>,
    pub(crate) position: u32,
}

impl Buffer {
    fn new(low: &[u32], high: &[u32], page: u32, offset: u32) -> Self {
        let address = |(low, high): (&u32, &u32)| {
            (u64::from(*high) << 32) | u64::from(low & !(PAGE_SIZE - 1))
        };
        Self {
            pages: low.iter().zip(high).map(address).collect(),
            position: page * PAGE_SIZE + offset,
        }
    }

    /// The address and size of each piece of the next `length` bytes, if the pages hold as many.
    pub(crate) fn pieces(&self, length: u32) -> Option<Vec<(u64, usize)>> {
        let mut pieces = Vec::new();
        let (mut position, end) = (self.position, self.position + length);
        while position < end {
            let page = self.pages.get((position / PAGE_SIZE) as usize)?;
            let offset = position % PAGE_SIZE;
            let size = (PAGE_SIZE - offset).min(end - position);
            pieces.push((page + u64::from(offset), size as usize));
            position += size;
        }
        Some(pieces)
    }
}
