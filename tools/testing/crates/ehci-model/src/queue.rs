// SPDX-License-Identifier: GPL-2.0

//! A QH as the controller caches it: what it owns, and how it moves from qTD to qTD.

use model_base::{Rule, Violation};

use crate::checks::Checker;
use crate::descriptor::{Descriptor, Link, Pid, Qh, Qtd};
use crate::engine::{Engine, Fatal, Subject};
use crate::registers::{bits_if, status};
use crate::rules;
use crate::transaction::{Attempt, Progress};
use crate::tt_buffers::{self, Pipe};

/// The 32nd halt for transaction errors is final.
const MOST_REARMS: u32 = 31;

/// A chip that loads dummies does so each time that this many transfers have ended. They are
/// counted over all QHs, since how long one stays linked depends on the speed of the guest.
const DUMMY_PERIOD: u64 = 4;

/// The byte count and the error bits of a token.
const TOKEN_RESULTS: u32 = 0x7fff_0c3f;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Schedule {
    Async,
    Periodic,
}

pub(crate) struct Queue {
    pub(crate) pointer: u32,
    schedule: Schedule,
    /// What memory must hold, but for the horizontal link.
    qh: Qh,
    /// The qTD in the overlay, and the next one if it was active when that was loaded.
    held: Vec<(u32, Qtd)>,
    rearms: u32,
}

impl Queue {
    /// Takes over a QH that has appeared in a schedule.
    pub(crate) fn adopt(
        engine: &mut Engine<'_>,
        pointer: u32,
        qh: Qh,
        schedule: Schedule,
    ) -> Result<Self, Fatal> {
        let mut queue = Self {
            pointer,
            schedule,
            qh,
            held: Vec::new(),
            rearms: 0,
        };
        if queue.is_active() {
            let subject = queue.subject(engine);
            Checker { engine, subject }.qh(&qh, schedule);
            if !queue.hold_current(engine)? {
                let detail = "the overlay is active, but its qTD is finished or another one";
                return Err(subject.breaks(rules::STALE_OVERLAY, detail).into());
            }
        }
        Ok(queue)
    }

    pub(crate) fn qh(&self) -> &Qh {
        &self.qh
    }

    pub(crate) fn is_active(&self) -> bool {
        let overlay = self.qh.overlay();
        overlay.is(Qtd::ACTIVE) && !overlay.is(Qtd::HALTED)
    }

    pub(crate) fn breaks(&self, engine: &Engine<'_>, rule: Rule, detail: String) -> Violation {
        self.subject(engine).breaks(rule, detail)
    }

    fn subject(&self, engine: &Engine<'_>) -> Subject {
        subject(engine, self.pointer, &self.qh, &self.qh.overlay())
    }

    /// Says what the driver has changed of that which the controller owns, apart from the
    /// horizontal link. The few edits that are allowed are taken in.
    pub(crate) fn find_edit(&mut self, engine: &mut Engine<'_>) -> Result<Option<String>, Fatal> {
        let now: Qh = engine.load(self.pointer)?;
        self.qh.set(Qh::LINK, now.get(Qh::LINK));
        if now != self.qh {
            self.accept_rearm(engine, &now)?;
            self.accept_move(&now);
        }
        self.compare(engine, &now)
    }

    /// Like [`Self::find_edit`], for a QH that may by now be anything: no edit is taken in.
    pub(crate) fn find_reuse(&mut self, engine: &Engine<'_>) -> Result<Option<String>, Fatal> {
        let now: Qh = engine.load(self.pointer)?;
        self.qh.set(Qh::LINK, now.get(Qh::LINK));
        self.compare(engine, &now)
    }

    fn compare(&self, engine: &Engine<'_>, now: &Qh) -> Result<Option<String>, Fatal> {
        if let Some(difference) = self.qh.difference(now) {
            return Ok(Some(difference));
        }
        for (pointer, qtd) in &self.held {
            if let Some(difference) = qtd.difference(&engine.load(*pointer)?) {
                return Ok(Some(format!("{difference}, at {pointer:#x}")));
            }
        }
        Ok(None)
    }

    /// A driver may restart a queue that has run out of tries.
    fn accept_rearm(&mut self, engine: &mut Engine<'_>, now: &Qh) -> Result<(), Fatal> {
        let (old, new) = (self.qh.overlay(), now.overlay());
        let ran_out =
            old.is(Qtd::HALTED) && old.is(Qtd::TRANSACTION_ERROR) && !old.is(Qtd::ERROR_COUNT);
        if !ran_out || !new.is(Qtd::ACTIVE) || new.is(Qtd::HALTED) {
            return Ok(());
        }
        self.qh.set(Qh::TOKEN, now.get(Qh::TOKEN));
        self.rearms += 1;
        let detail = if !self.hold_current(engine)? {
            "the overlay is active again before its qTD"
        } else if new.get(Qtd::ERROR_COUNT) != 3 {
            "CERR is not 3"
        } else if self.rearms > MOST_REARMS {
            "the qTD has halted 32 times"
        } else {
            return Ok(());
        };
        let violation = self.breaks(engine, rules::REARM, detail.into());
        engine.findings.push(violation);
        Ok(())
    }

    /// A driver may move a split interrupt QH: it sets the I bit, and while the overlay is inactive
    /// it changes the masks, and restarts the QH by way of Halted.
    fn accept_move(&mut self, now: &Qh) {
        if self.schedule != Schedule::Periodic || !self.qh.is_split() {
            return;
        }
        self.qh.set(Qh::INACTIVATE, now.get(Qh::INACTIVATE));
        let (old, new) = (self.qh.overlay(), now.overlay());
        let has_failed = old.is(Qtd::HALTED) && self.held.is_empty() && old.is(Qtd::BYTES);
        if self.is_active() || has_failed {
            return;
        }
        let mut overlay = old.with(Qtd::HALTED, new.is(Qtd::HALTED));
        if !self.held.is_empty() {
            overlay.set(Qtd::ACTIVE, new.is(Qtd::ACTIVE));
        }
        self.qh = (self.qh.with_overlay(overlay))
            .with(Qh::START_MASK, now.get(Qh::START_MASK))
            .with(Qh::COMPLETE_MASK, now.get(Qh::COMPLETE_MASK));
    }

    /// Caches the qTD that the overlay works on, and says whether it is active and matches.
    fn hold_current(&mut self, engine: &Engine<'_>) -> Result<bool, Fatal> {
        let pointer = self.qh.get(Qh::CURRENT) & !0x1f;
        let (qtd, overlay): (Qtd, _) = (engine.load(pointer)?, self.qh.overlay());
        self.held = vec![(pointer, qtd)];
        Ok(qtd.is(Qtd::ACTIVE)
            && qtd.pid() == overlay.pid()
            && qtd.buffer().pages == overlay.buffer().pages)
    }

    /// Loads the next qTD into an idle overlay, if there is work.
    pub(crate) fn advance(&mut self, engine: &mut Engine<'_>) -> Result<(), Fatal> {
        let old = self.qh.overlay();
        if old.is(Qtd::ACTIVE) || old.is(Qtd::HALTED) || self.qh.is(Qh::INACTIVATE) {
            return Ok(());
        }
        let Some((pointer, qtd)) = active_qtd(engine, successor(&old), self.pointer)? else {
            return Ok(());
        };
        let next = active_qtd(engine, qtd.link(Qtd::NEXT), pointer)?;
        let subject = subject(engine, pointer, &self.qh, &qtd);
        let legal = match qtd.pid() {
            Some(Pid::Setup) => qtd.get(Qtd::BYTES) == 8,
            pid => pid.is_some(),
        };
        if !legal {
            let detail = format!("token {:#010x} is no transaction", qtd.get(Qtd::TOKEN));
            return Err(subject.breaks(rules::QTD_FIELDS, detail).into());
        }
        engine.follow(qtd.link(Qtd::ALT_NEXT), pointer)?;
        engine.pieces(&subject, &qtd.buffer(), qtd.get(Qtd::BYTES))?;
        let mut checker = Checker { engine, subject };
        checker.qtd(&self.qh, &qtd, next.as_ref().map(|(_, next)| next));
        checker.subject.descriptor = checker.engine.bus_address(self.pointer);
        checker.qh(&self.qh, self.schedule);

        if !self.is_unchanged(engine)? {
            return Ok(());
        }
        self.store(engine, self.loaded(pointer, qtd))?;
        self.held = [(pointer, qtd)].into_iter().chain(next).collect();
        self.rearms = 0;
        let pipe = pipe(&self.qh, &subject);
        engine.begin_transfer(pipe.0, pipe.1);
        if self.schedule == Schedule::Async && self.qh.is_split() {
            tt_buffers::begin_transfer(engine, &subject, pipe);
        }
        Ok(())
    }

    /// The QH with `qtd` in its overlay.
    fn loaded(&self, pointer: u32, mut qtd: Qtd) -> Qh {
        let old = self.qh.overlay();
        if !self.qh.is(Qh::TOGGLE_FROM_QTD) {
            qtd.set(Qtd::TOGGLE, old.is(Qtd::TOGGLE));
        }
        if !self.qh.is_split() {
            qtd.set(Qtd::PING, old.is(Qtd::PING));
        }
        for field in [Qtd::SPLIT_PROGRESS, Qtd::FRAME_TAG, Qtd::SPLIT_BYTES] {
            qtd.set(field, 0u32);
        }
        self.qh.with(Qh::CURRENT, pointer).with_overlay(qtd)
    }

    /// Runs one transaction of an active overlay, and writes the result back.
    pub(crate) fn transact(&mut self, engine: &mut Engine<'_>) -> Result<Progress, Fatal> {
        if !self.is_active() {
            return Ok(Progress::Blocked);
        }
        let overlay = self.qh.overlay();
        let subject = subject(engine, self.qh.get(Qh::CURRENT), &self.qh, &overlay);
        let pipe = pipe(&self.qh, &subject);
        let outcome = Attempt::new(engine, subject, pipe, &self.qh).run(self.schedule)?;
        if outcome.overlay == overlay || !self.is_unchanged(engine)? {
            return Ok(Progress::Blocked);
        }
        if let Some((buffer, data)) = &outcome.received {
            engine.write_buffer(&subject, buffer, data)?;
        }
        self.store(engine, self.qh.with_overlay(outcome.overlay))?;
        if !outcome.overlay.is(Qtd::ACTIVE) && outcome.progress != Progress::Paused {
            self.retire(engine, &outcome.overlay)?;
        }
        Ok(outcome.progress)
    }

    fn retire(&mut self, engine: &mut Engine<'_>, overlay: &Qtd) -> Result<(), Fatal> {
        let Some(&(pointer, qtd)) = self.held.first() else {
            return Ok(());
        };
        // The driver may free the rest of a transfer as soon as it sees this one stop.
        self.held.clear();
        let halted = overlay.is(Qtd::HALTED);
        if overlay.is(Qtd::IOC) && !halted {
            engine.counters.transfers_ended += 1;
            if engine.profile.loads_dummy && engine.counters.transfers_ended % DUMMY_PERIOD == 0 {
                self.load_dummy(engine)?;
            }
        }
        let token = engine.final_status(overlay.get(Qtd::TOKEN), TOKEN_RESULTS);
        let done = (qtd.with(Qtd::TOKEN, token)).with(Qtd::OFFSET, overlay.get(Qtd::OFFSET));
        engine.store(pointer, (&qtd, &done), Qtd::TOKEN)?;
        let is_short = overlay.is(Qtd::BYTES) && !halted;
        engine.status |= bits_if(overlay.is(Qtd::IOC) || is_short, status::TRANSFER)
            | bits_if(halted, status::ERROR);
        Ok(())
    }

    fn load_dummy(&mut self, engine: &mut Engine<'_>) -> Result<(), Fatal> {
        let Some(pointer) = successor(&self.qh.overlay()).target() else {
            return Ok(());
        };
        let dummy: Qtd = engine.load(pointer)?;
        if !dummy.is(Qtd::ACTIVE) && dummy.link(Qtd::NEXT).target().is_none() {
            self.store(engine, self.loaded(pointer, dummy))?;
            engine.counters.dummies_loaded += 1;
        }
        Ok(())
    }

    /// Whether the QH is still as cached. If the host has stopped this thread for a millisecond, an
    /// interrupt QH may by now be something else, which must not be written to.
    fn is_unchanged(&self, engine: &Engine<'_>) -> Result<bool, Fatal> {
        let now = (engine.load::<Qh>(self.pointer)?)
            .with(Qh::LINK, self.qh.get(Qh::LINK))
            .with(Qh::INACTIVATE, self.qh.get(Qh::INACTIVATE));
        Ok(now == self.qh)
    }

    fn store(&mut self, engine: &Engine<'_>, qh: Qh) -> Result<(), Fatal> {
        let old = std::mem::replace(&mut self.qh, qh);
        engine.store(self.pointer, (&old, &qh), Qh::TOKEN)
    }
}

/// Where the queue goes after the qTD that `overlay` has finished.
fn successor(overlay: &Qtd) -> Link {
    let alternate = overlay.link(Qtd::ALT_NEXT);
    if overlay.is(Qtd::BYTES) && alternate.target().is_some() {
        alternate
    } else {
        overlay.link(Qtd::NEXT)
    }
}

/// The qTD that `link` leads to, if it is active.
fn active_qtd(engine: &Engine<'_>, link: Link, holder: u32) -> Result<Option<(u32, Qtd)>, Fatal> {
    let Some(pointer) = engine.follow(link, holder)? else {
        return Ok(None);
    };
    // The driver writes the token last, so the rest means nothing until that has been seen.
    let token = engine.read_word(pointer, Qtd::TOKEN.word)?;
    if !Qtd::default().with(Qtd::TOKEN, token).is(Qtd::ACTIVE) {
        return Ok(None);
    }
    Ok(Some((pointer, engine.load(pointer)?)))
}

fn subject(engine: &Engine<'_>, pointer: u32, qh: &Qh, qtd: &Qtd) -> Subject {
    Subject {
        descriptor: engine.bus_address(pointer),
        device: qh.get(Qh::ADDRESS) as u8,
        endpoint: (qh.get(Qh::ENDPOINT) | bits_if(qtd.pid() == Some(Pid::In), 0x80)) as u8,
    }
}

fn pipe(qh: &Qh, subject: &Subject) -> Pipe {
    if qh.is(Qh::TOGGLE_FROM_QTD) {
        (subject.device, subject.endpoint & 0x0f)
    } else {
        (subject.device, subject.endpoint)
    }
}
