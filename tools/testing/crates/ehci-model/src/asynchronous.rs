// SPDX-License-Identifier: GPL-2.0

//! The asynchronous schedule, and the doorbell by which a driver gets a QH back.

use std::collections::BTreeSet;
use std::mem;
use std::time::Duration;

use crate::descriptor::{Descriptor, Kind, Qh, Qtd};
use crate::engine::{Engine, Fatal, MICROFRAME_BYTES};
use crate::queue::{Queue, Schedule};
use crate::transaction::Progress;
use crate::{Unlink, rules};

/// The bus time that a transaction needs to have left.
const LONGEST_TRANSACTION: usize = 600;

/// Half of the 2 ms for which an active QH must hold still, in case the guest's clock is fast.
const HOLD_STILL: Duration = Duration::from_millis(1);

/// For how many microframes after the first answer a lingering chip still uses an active QH.
const LINGER: u32 = 4;

/// After this many more answers, a retired QH that the driver has not touched is forgotten.
const ANSWERS_REMEMBERED: u64 = 64;

/// How far the doorbell handshake has got for a QH that has left the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Handshake {
    Unlinked,
    FirstRung,
    FirstAnswered {
        at: Duration,
        /// A doorbell has come too soon to count as the second.
        hurried: bool,
    },
    SecondRung,
    /// The driver may have had it back since the answer with this number.
    Retired(u64),
}

struct Departed {
    queue: Queue,
    handshake: Handshake,
    lingered: u32,
}

#[derive(Default)]
pub(crate) struct AsyncSchedule {
    ring: Vec<Queue>,
    departed: Vec<Departed>,
    /// The recent answers that no QH has been retired by.
    unused_answers: BTreeSet<u64>,
    /// Where in the ring the next microframe begins.
    turn: usize,
}

impl AsyncSchedule {
    /// Uses the rest of a microframe. Each QH gets up to `burst` transactions at a turn.
    pub(crate) fn run(
        &mut self,
        engine: &mut Engine<'_>,
        base: u32,
        burst: u32,
    ) -> Result<(), Fatal> {
        self.survey(engine, base)?;
        if engine.profile.unlink == Unlink::Lingers {
            for departed in &mut self.departed {
                let answered = matches!(departed.handshake, Handshake::FirstAnswered { .. });
                if answered && departed.lingered < LINGER {
                    departed.lingered += 1;
                    departed.work_late(engine)?;
                }
            }
        }
        let mut blocked = vec![false; self.ring.len()];
        while blocked.contains(&false) && has_time(engine) {
            self.turn = (self.turn + 1) % self.ring.len();
            let queue = &mut self.ring[self.turn];
            for _ in 0..burst {
                if !blocked[self.turn] && has_time(engine) {
                    queue.advance(engine)?;
                    blocked[self.turn] = queue.transact(engine)? != Progress::Moved;
                }
            }
        }
        Ok(())
    }

    /// The driver rings the doorbell, which speaks for the QHs that have left the ring by now.
    pub(crate) fn ring_doorbell(
        &mut self,
        engine: &mut Engine<'_>,
        base: u32,
    ) -> Result<(), Fatal> {
        self.survey(engine, base)?;
        let lingers = engine.profile.unlink == Unlink::Lingers;
        for departed in &mut self.departed {
            departed.handshake = match departed.handshake {
                Handshake::Unlinked => Handshake::FirstRung,
                Handshake::FirstAnswered { at, .. } => {
                    let soon = engine.board.wall_time() < at + HOLD_STILL;
                    if lingers && soon && departed.queue.is_active() {
                        Handshake::FirstAnswered { at, hurried: true }
                    } else {
                        Handshake::SecondRung
                    }
                }
                other => other,
            };
        }
        Ok(())
    }

    /// The controller is about to answer the doorbell.
    pub(crate) fn answer_doorbell(
        &mut self,
        engine: &mut Engine<'_>,
        base: u32,
    ) -> Result<(), Fatal> {
        self.survey(engine, base)?;
        let answer = engine.counters.doorbells;
        for departed in &mut self.departed {
            match departed.handshake {
                Handshake::FirstRung => {
                    let (at, hurried) = (engine.board.wall_time(), false);
                    departed.handshake = Handshake::FirstAnswered { at, hurried };
                }
                Handshake::SecondRung => {
                    if engine.profile.unlink == Unlink::LateWriteBack {
                        departed.work_late(engine)?;
                    }
                    departed.handshake = Handshake::Retired(answer);
                }
                _ => {}
            }
        }
        let oldest = answer.saturating_sub(ANSWERS_REMEMBERED);
        self.unused_answers.insert(answer);
        self.unused_answers.retain(|&unused| unused >= oldest);
        (self.departed).retain(|d| !matches!(d.handshake, Handshake::Retired(at) if at < oldest));
        Ok(())
    }

    /// Reads the ring, and holds what the driver has done since the last time against the rules.
    /// A driver needs the doorbell to get a QH back, so nothing is freed while this runs.
    fn survey(&mut self, engine: &mut Engine<'_>, base: u32) -> Result<(), Fatal> {
        let linked = read_ring(engine, base)?;
        let is_linked = |pointer| linked.iter().any(|&(linked, _)| linked == pointer);
        let (mut stayed, left): (Vec<_>, Vec<_>) =
            (mem::take(&mut self.ring).into_iter()).partition(|queue| is_linked(queue.pointer));
        self.departed.extend(left.into_iter().map(|queue| Departed {
            queue,
            handshake: Handshake::Unlinked,
            lingered: 0,
        }));

        for mut departed in mem::take(&mut self.departed) {
            let reuse = if is_linked(departed.queue.pointer) {
                Some("it is linked again".to_owned())
            } else {
                departed.find_edit(engine)?
            };
            match reuse {
                Some(reuse) => self.judge_reuse(engine, &departed, &reuse),
                None => self.departed.push(departed),
            }
        }

        for (pointer, _) in linked {
            if let Some(index) = stayed.iter().position(|queue| queue.pointer == pointer) {
                let mut queue = stayed.swap_remove(index);
                let Some(edit) = queue.find_edit(engine)? else {
                    self.ring.push(queue);
                    continue;
                };
                let violation = queue.breaks(engine, rules::LIVE_EDIT, edit);
                engine.findings.push(violation);
            }
            let qh = engine.load(pointer)?;
            (self.ring).push(Queue::adopt(engine, pointer, qh, Schedule::Async)?);
        }
        Ok(())
    }

    fn judge_reuse(&mut self, engine: &mut Engine<'_>, departed: &Departed, reuse: &str) {
        let (rule, when) = match departed.handshake {
            Handshake::Unlinked | Handshake::FirstRung => {
                (rules::EARLY_REUSE, "before the first doorbell was answered")
            }
            Handshake::FirstAnswered { hurried: true, .. } => (
                rules::ACTIVE_UNLINK,
                "but the second doorbell did not wait for it to hold still",
            ),
            Handshake::FirstAnswered { .. } | Handshake::SecondRung => (
                rules::EARLY_REUSE,
                "before the second doorbell was answered",
            ),
            Handshake::Retired(since) => match self.unused_answers.range(since..).next() {
                Some(&answer) => {
                    self.unused_answers.remove(&answer);
                    return;
                }
                None => (
                    rules::BATCHED_UNLINK,
                    "after a cycle that retired another QH",
                ),
            },
        };
        let violation = (departed.queue).breaks(engine, rule, format!("{reuse}, {when}"));
        engine.findings.push(violation);
    }
}

impl Departed {
    fn find_edit(&mut self, engine: &mut Engine<'_>) -> Result<Option<String>, Fatal> {
        let edit = match self.handshake {
            Handshake::Retired(_) => self.queue.find_reuse(engine)?,
            _ => self.queue.find_edit(engine)?,
        };
        // A controller that stands on this QH leaves by its link.
        let link = self.queue.qh().link(Qh::LINK);
        let leads_on = link.target().is_some() && link.kind() == Kind::Qh;
        Ok(edit.or_else(|| (!leads_on).then(|| format!("its link became {:#x}", link.0))))
    }

    fn work_late(&mut self, engine: &mut Engine<'_>) -> Result<(), Fatal> {
        let before = *self.queue.qh();
        self.queue.transact(engine)?;
        engine.counters.late_write_backs += u64::from(before != *self.queue.qh());
        Ok(())
    }
}

fn has_time(engine: &Engine<'_>) -> bool {
    engine.bus_bytes + LONGEST_TRANSACTION <= MICROFRAME_BYTES
}

fn read_ring(engine: &mut Engine<'_>, base: u32) -> Result<Vec<(u32, Qh)>, Fatal> {
    let mut ring: Vec<(u32, Qh)> = Vec::new();
    let mut pointer = base;
    while !ring.iter().any(|&(seen, _)| seen == pointer) {
        let qh: Qh = engine.load(pointer)?;
        ring.push((pointer, qh));
        let link = qh.link(Qh::LINK);
        pointer = match engine.follow(link, pointer)? {
            Some(next) if link.kind() == Kind::Qh => next,
            _ => {
                let detail = format!("link {:#x} does not lead to a QH", link.0);
                return Err(engine.fatal(rules::ASYNC_RING, pointer, detail));
            }
        };
    }
    if pointer != base {
        let detail = "the ring closes here, and leaves out ASYNCLISTADDR";
        return Err(engine.fatal(rules::ASYNC_RING, pointer, detail));
    }
    let heads: Vec<_> = ring.iter().filter(|(_, qh)| qh.is(Qh::HEAD)).collect();
    match heads[..] {
        [(_, head)] if head.overlay().is(Qtd::HALTED) => Ok(ring),
        [&(head, _)] => Err(engine.fatal(rules::ASYNC_HEAD, head, "the head is not halted")),
        _ => {
            let detail = format!("{} QHs have the H bit", heads.len());
            Err(engine.fatal(rules::ASYNC_HEAD, base, detail))
        }
    }
}
