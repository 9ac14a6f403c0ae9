// SPDX-License-Identifier: GPL-2.0

//! The rules that a descriptor breaks by its contents alone.

use model_base::Rule;
use model_base::usb::{Speed, TransferType};

use crate::descriptor::{Descriptor, Itd, Kind, PAGE_SIZE, Pid, Qh, Qtd, Sitd};
use crate::engine::{Engine, Subject};
use crate::queue::Schedule;
use crate::rules::{
    BACK_POINTER, ITD_FIELDS, NO_DUMMY, PARTIAL_PACKET, QH_FIELDS, QTD_FIELDS, SITD_FIELDS,
    SPLIT_MASKS, SPLITS_CUT_SHORT, TOGGLE_CONTROL,
};

/// The most that a full-speed bus moves in a microframe.
pub(crate) const SPLIT_BYTES: u32 = 188;

const LARGEST_PACKET: u32 = 1024;

/// The complete-splits that follow a start-split in microframe `start`, as a mask over the
/// sixteen microframes of that frame and the next.
pub(crate) fn unwrapped(start: u32, complete_mask: u32) -> u32 {
    (((complete_mask | (complete_mask << 8)) >> (start + 1)) & 0xff) << (start + 1)
}

/// The mask of the microframes `first` to `last`.
fn span(first: u32, last: u32) -> u32 {
    (2 << last) - (1 << first)
}

/// Collects the violations of one descriptor.
pub(crate) struct Checker<'a, 'b> {
    pub(crate) engine: &'a mut Engine<'b>,
    pub(crate) subject: Subject,
}

impl Checker<'_, '_> {
    fn require(&mut self, holds: bool, rule: Rule, detail: impl std::fmt::Display) -> bool {
        if !holds {
            let violation = self.subject.breaks(rule, detail.to_string());
            self.engine.findings.push(violation);
        }
        holds
    }

    /// Checks a QH that is about to work on a qTD.
    pub(crate) fn qh(&mut self, qh: &Qh, schedule: Schedule) {
        let periodic = schedule == Schedule::Periodic;
        let (size, mult) = (qh.get(Qh::MAX_PACKET), qh.get(Qh::MULT));
        let (start, complete) = (qh.get(Qh::START_MASK), qh.get(Qh::COMPLETE_MASK));
        let problems = [
            (qh.get(Qh::SPEED) > Qh::HIGH_SPEED, "the speed is reserved"),
            (size == 0, "the packet size is 0"),
            (size > LARGEST_PACKET, "the packet size is over 1024"),
            (mult == 0, "Mult is 0"),
            (
                mult > 1 && (!periodic || qh.is_split()),
                "Mult is for high-speed interrupt endpoints",
            ),
            (
                periodic && qh.is(Qh::NAK_RELOAD),
                "an interrupt QH has a NAK reload count",
            ),
            (periodic && start == 0, "an interrupt QH has no S-mask"),
            (!periodic && start != 0, "an asynchronous QH has an S-mask"),
            (
                complete != 0 && !(periodic && qh.is_split()),
                "a C-mask is for split interrupt endpoints",
            ),
            (
                qh.is(Qh::INACTIVATE) && !(periodic && qh.is_split()),
                "the I bit is for split interrupt endpoints",
            ),
        ];
        for (found, detail) in problems {
            self.require(!found, QH_FIELDS, detail);
        }
        if periodic && qh.is_split() && start != 0 {
            // The translator answers in the three microframes after it has had one to work, but
            // a transaction that starts in the last microframe must end with the frame.
            self.splits(start, complete, |first| (first + 4).min(9));
        }
        self.qh_against_device(qh, periodic);
    }

    fn qh_against_device(&mut self, qh: &Qh, periodic: bool) {
        let Some(endpoints) = self.engine.endpoints(&self.subject) else {
            return;
        };
        let bus = &self.engine.board.bus;
        let at = bus.locate(self.subject.device);
        let actual = at.and_then(|at| bus.port(&at)?.speed());
        let stated = crate::transaction::speed(qh);
        let detail = format!("{stated:?} speed does not fit the device");
        self.require(actual == Some(stated), QH_FIELDS, detail);

        // The device itself objects to an endpoint that it lacks.
        let Some(kind) = endpoints.first().map(|endpoint| endpoint.kind) else {
            return;
        };
        let control = kind == TransferType::Control;
        let detail = format!("DTC is wrong for a {kind:?} endpoint");
        self.require(
            qh.is(Qh::TOGGLE_FROM_QTD) == control,
            TOGGLE_CONTROL,
            detail,
        );
        self.require(
            qh.is(Qh::CONTROL) == (control && stated != Speed::High),
            QH_FIELDS,
            "the C bit is for split control endpoints, and for all of them",
        );
        let (size, mult) = (qh.get(Qh::MAX_PACKET), qh.get(Qh::MULT));
        // The size of endpoint 0 is a guess until its descriptor has been read.
        let fits = qh.get(Qh::ENDPOINT) == 0
            || endpoints.iter().any(|endpoint| {
                endpoint.kind.is_periodic() == periodic
                    && u32::from(endpoint.max_packet) == size
                    && mult <= endpoint.packets_per_interval()
            });
        let detail = format!("{mult} x {size} bytes in this schedule fit no such endpoint");
        self.require(fits, QH_FIELDS, detail);
    }

    /// Checks an active qTD. `next` is its successor, if that is active too.
    pub(crate) fn qtd(&mut self, qh: &Qh, qtd: &Qtd, next: Option<&Qtd>) {
        let bytes = qtd.get(Qtd::BYTES);
        let problems = [
            (qtd.is(Qtd::HALTED), "it is both active and halted"),
            (
                qtd.pid() == Some(Pid::Setup) && !qh.is(Qh::TOGGLE_FROM_QTD),
                "a SETUP does not bring its own toggle",
            ),
            (
                qh.is_split() && !qtd.is(Qtd::ERROR_COUNT),
                "CERR is 0 on a split endpoint",
            ),
            (
                qh.is_split() && qtd.is(Qtd::DO_COMPLETE),
                "it starts with a complete-split",
            ),
        ];
        for (found, detail) in problems {
            self.require(!found, QTD_FIELDS, detail);
        }
        let has_next = qtd.link(Qtd::NEXT).target().is_some();
        self.require(has_next, NO_DUMMY, "an active qTD ends the queue");

        // A transfer may end without an interrupt, so only a qTD that stops where its pages do and
        // is continued at the next byte is known to be in the middle of one.
        let buffer = qtd.buffer();
        let is_full = buffer.position + bytes == buffer.pages.len() as u32 * PAGE_SIZE;
        let end = buffer.pages.last().map(|page| page + u64::from(PAGE_SIZE));
        let continued = next.is_some_and(|next| {
            let start = next.buffer().pieces(1).map(|pieces| pieces[0].0);
            next.pid() == qtd.pid() && start == end
        });
        let whole = bytes % qh.get(Qh::MAX_PACKET).max(1) == 0;
        self.require(
            whole || !(is_full && continued) || qtd.is(Qtd::IOC),
            PARTIAL_PACKET,
            format_args!("{bytes} bytes end in a short packet, and the next qTD goes on"),
        );
    }

    /// Checks the masks of a transaction with one start-split, whose complete-splits must go on
    /// to the microframe that `last` makes of the start's.
    fn splits(&mut self, start: u32, complete: u32, last: impl Fn(u32) -> u32) {
        let masks = format!("S-mask {start:#04x} with C-mask {complete:#04x}");
        let first = start.trailing_zeros();
        let single = start.is_power_of_two() && first < 7;
        let detail = format!("{masks}: one start-split, before microframe 7");
        if !self.require(single, SPLIT_MASKS, detail) {
            return;
        }
        let scheduled = unwrapped(first, complete);
        let stray = scheduled & !span(first + 2, 9) != 0 || start & complete & 2 != 0;
        let missing = span(first + 2, last(first)) & !scheduled;
        let (from, to) = (first + 2, last(first));
        let detail = format!("{masks}: complete-splits belong in microframes {from} to {to}");
        if self.require(!stray && missing & 0xff == 0, SPLIT_MASKS, &detail) {
            self.require(missing == 0, SPLITS_CUT_SHORT, detail);
        }
    }

    /// Checks an iTD that has work.
    pub(crate) fn itd(&mut self, itd: &Itd) {
        let (size, mult) = (itd.get(Itd::MAX_PACKET), itd.get(Itd::MULT));
        let detail = format!("{mult} x {size} bytes");
        if !self.require(mult != 0 && size <= LARGEST_PACKET, ITD_FIELDS, &detail) {
            return;
        }
        for slot in (0..8).map(Itd::slot).filter(|slot| itd.is(slot.active)) {
            let length = itd.get(slot.length);
            let detail = format!("{length} bytes in a microframe are more than {detail}");
            self.require(length <= mult * size, ITD_FIELDS, detail);
        }
        let fits =
            self.fits_iso_endpoint(|max_packet, packets| size == max_packet && mult <= packets);
        let detail = format!("{detail} fit no such endpoint");
        self.require(fits, ITD_FIELDS, detail);
    }

    /// Checks an active siTD that has not begun.
    pub(crate) fn sitd(&mut self, sitd: &Sitd) {
        let bytes = sitd.get(Sitd::BYTES);
        let pieces = bytes.div_ceil(SPLIT_BYTES).max(1);
        let (start, complete) = (sitd.get(Sitd::START_MASK), sitd.get(Sitd::COMPLETE_MASK));
        let back = sitd.link(Sitd::BACK);
        let wraps = back.target().is_some();
        self.require(
            sitd.is(Sitd::DO_COMPLETE) == wraps,
            BACK_POINTER,
            "an siTD starts in the complete-split state if, and only if, it points back",
        );
        self.require(
            !wraps || (sitd.is(Sitd::IN) && complete & 1 != 0 && back.kind() == Kind::Itd),
            BACK_POINTER,
            "a back pointer is a bare address, for an IN with a complete-split in microframe 0",
        );
        let fits = self.fits_iso_endpoint(|max_packet, _| bytes <= max_packet);
        let detail = format!("{bytes} bytes fit no such endpoint");
        self.require(fits, SITD_FIELDS, detail);

        if !sitd.is(Sitd::IN) {
            self.sitd_out(sitd, pieces);
        } else if start != 0 || !wraps {
            // Two more than the data needs, but none that the start of the next frame makes
            // pointless: a transaction that starts with its frame ends well inside it.
            self.splits(start, complete, |first| {
                (first + pieces + 3).min(if first == 0 { 8 } else { 9 })
            });
        }
    }

    fn sitd_out(&mut self, sitd: &Sitd, pieces: u32) {
        let (start, complete) = (sitd.get(Sitd::START_MASK), sitd.get(Sitd::COMPLETE_MASK));
        let first = start.trailing_zeros().min(8);
        let needed = span(first, first + pieces - 1);
        self.require(
            start & needed == needed && start & 0x80 == 0 && complete == 0,
            SPLIT_MASKS,
            format_args!(
                "S-mask {start:#04x} with C-mask {complete:#04x}: {pieces} start-splits in a \
                 row before microframe 7, and no complete-split"
            ),
        );
        let position = match pieces {
            1 => Sitd::POSITION_ALL,
            _ => Sitd::POSITION_BEGIN,
        };
        let stated = (sitd.get(Sitd::START_COUNT), sitd.get(Sitd::POSITION));
        let detail = format!("T-count and TP are {stated:?}, not ({pieces}, {position})");
        self.require(stated == (pieces, position), SITD_FIELDS, detail);
    }

    /// Whether `fits` accepts the packet size and count of one of the endpoint's settings.
    fn fits_iso_endpoint(&self, fits: impl Fn(u32, u32) -> bool) -> bool {
        self.engine.endpoints(&self.subject).is_none_or(|settings| {
            settings.iter().any(|endpoint| {
                endpoint.kind == TransferType::Isochronous
                    && fits(endpoint.max_packet.into(), endpoint.packets_per_interval())
            })
        })
    }
}
