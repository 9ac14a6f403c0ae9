// SPDX-License-Identifier: GPL-2.0

//! Both schedules, and the way of each pipe onto and off them.
//!
//! Everything here runs under the controller's lock and never waits. The hardware is behind
//! [`Chip`] and the URBs are behind [`Job`], so the unit tests run this very code.

#[cfg(kunit)]
pub(super) mod bench;
mod doorbell;
mod switch;
#[cfg(kunit)]
mod tests;

use kernel::prelude::*;

use self::doorbell::Handshake;
use super::{
    async_ring::AsyncRing,
    descriptor::{
        Qh,
        ALIGNMENT, //
    },
    list::{
        List,
        PipeId, //
    },
    periodic_tree::PeriodicTree,
    pipe::{
        Chore,
        Pipe,
        PipeState,
        Pipes,
        Schedule, //
    },
    queue::{
        Flow,
        Job,
        TransferQueue,
        Translator, //
    },
    regs::{
        USBCMD,
        USBSTS, //
    },
    target::Target,
    timer::{
        Clock,
        Event,
        Timer, //
    },
    transfer::{
        Draft,
        Order,
        Spares, //
    },
};
use crate::{
    hcd::{
        dma::{
            Dma,
            Pool,
            Span, //
        },
        time::Time, //
    },
    sched::{
        self,
        Budget,
        Cost, //
    },
};

/// What the schedules need of the world around them.
pub(super) trait Chip: Clock {
    fn command(&self) -> USBCMD;

    fn set_command(&self, command: USBCMD);

    fn status(&self) -> USBSTS;

    fn acknowledge(&self, causes: USBSTS);

    /// A pipe's [`Chore`] is done.
    fn wake_waiters(&self);

    fn complain(&self, message: kernel::fmt::Arguments<'_>);
}

/// What the controller does with the schedules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    /// Nothing. Every pipe is idle.
    Halted,
    Running,
    /// It is being halted. Pipes stay where they are until it has.
    Frozen,
}

/// What is kept for each of the two schedules.
struct Lane {
    /// The pipes that are not idle.
    members: u16,
    /// The empty pipes, oldest first.
    empty: List,
    /// The leaving pipes, oldest first.
    leaving: List,
    /// How often the schedule was found not to have followed its enable bit yet.
    polls: u8,
}

impl Lane {
    const fn new() -> Self {
        Self {
            members: 0,
            empty: List::new(),
            leaving: List::new(),
            polls: 0,
        }
    }
}

impl Schedule {
    fn empty_event(self) -> Event {
        match self {
            Self::Async => Event::AsyncEmpty,
            Self::Periodic => Event::PeriodicEmpty,
        }
    }
}

pub(super) struct Schedules<J> {
    mode: Mode,
    /// What USBCMD was last set to, without the doorbell.
    command: USBCMD,
    pub(super) timer: Timer,
    pipes: Pipes<J>,
    /// The busy pipes: the only ones that an interrupt can be about.
    busy: List,
    lanes: [Lane; 2],
    ring: AsyncRing,
    handshake: Handshake,
    tree: PeriodicTree,
    budget: Budget<KVec<Cost>>,
    spares: Spares,
    qhs: Pool<Qh>,
    loses_interrupts: bool,
}

impl<J: Job> Schedules<J> {
    pub(super) fn new(dma: &Dma, loses_interrupts: bool) -> Result<Self> {
        let qhs = Pool::new(dma, c"ehci_qh", ALIGNMENT)?;
        let budget = KVec::from_elem(Cost::ZERO, sched::HORIZON.into(), GFP_KERNEL)?;
        Ok(Self {
            mode: Mode::Halted,
            command: Self::idle_command(),
            timer: Timer::new(),
            pipes: Pipes::new(),
            busy: List::new(),
            lanes: [Lane::new(), Lane::new()],
            ring: AsyncRing::new(&qhs)?,
            handshake: Handshake::Idle,
            tree: PeriodicTree::new(dma, &qhs)?,
            budget: Budget::new(budget),
            spares: Spares::new(dma)?,
            qhs,
            loses_interrupts,
        })
    }

    /// The addresses of the frame list and of the async ring.
    pub(super) fn addresses(&self) -> (u32, u32) {
        (self.tree.address(), self.ring.address())
    }

    fn lane(&mut self, schedule: Schedule) -> &mut Lane {
        &mut self.lanes[schedule as usize]
    }

    /// Makes an idle pipe. A periodic one gets its bus time, or fails with `ENOSPC`.
    pub(super) fn open(&mut self, chip: &impl Chip, target: &Target) -> Result<PipeId> {
        let id = self.pipes.vacancy()?;
        self.busy.make_room(id)?;
        self.ring.make_room(id)?;
        self.tree.make_room(id)?;
        for lane in &mut self.lanes {
            lane.empty.make_room(id)?;
            lane.leaving.make_room(id)?;
        }

        let pipe = Pipe {
            queue: TransferQueue::new(self.qhs.alloc_atomic()?, target, &self.spares)?,
            state: PipeState::Idle,
            chore: None,
            device: target.device,
            reservation: None,
        };
        let mut pipe = KBox::new(pipe, GFP_ATOMIC)?;

        if let Some((period, cost)) = target.demand() {
            let reservation = self.budget.reserve(period, cost).map_err(|full| {
                chip.complain(fmt!(
                    "device {} endpoint {:#04x} needs {} us of a microframe, and {} us are left\n",
                    target.device,
                    target.endpoint.address,
                    cost.as_micros_ceil(),
                    full.room.as_micros_ceil(),
                ));
                ENOSPC
            })?;
            let capabilities = &pipe.queue.qh().capabilities;
            let mask = reservation.placement().start_mask();
            capabilities.set(capabilities.get().with_start_mask(mask));
            pipe.reservation = Some(reservation);
        }
        self.pipes.replace(id, Some(pipe));
        Ok(id)
    }

    /// Whether a pipe exists, and its QH has this device address.
    #[inline]
    pub(super) fn leads_to(&self, id: PipeId, device: u8) -> bool {
        self.pipes.get(id).is_some_and(|pipe| pipe.device == device)
    }

    /// Replaces the pipe of an endpoint whose device has another address now.
    pub(super) fn reopen(
        &mut self,
        chip: &impl Chip,
        old: PipeId,
        target: &Target,
    ) -> Result<PipeId> {
        let queue = &self.pipes.get(old).ok_or(ENOENT)?.queue;
        if !queue.is_empty() {
            return Err(EBUSY);
        }
        // The end of a clearing is reported for the endpoint, and so to the new pipe.
        let translator = queue.translator;
        let id = self.open(chip, target)?;
        self.pipes.get_mut(id).ok_or(ENOENT)?.queue.translator = translator;
        self.close(chip, old);
        Ok(id)
    }

    /// Destroys a pipe as soon as the controller lets go of it.
    pub(super) fn close(&mut self, chip: &impl Chip, id: PipeId) {
        if let Some(pipe) = self.pipes.get_mut(id) {
            pipe.queue.cancel_all();
            pipe.chore = Some(Chore::Destroy);
            self.recall(chip, id);
        }
    }

    /// Makes the next packet DATA0, as soon as the controller lets go of the pipe.
    pub(super) fn reset_toggle(&mut self, chip: &impl Chip, id: PipeId) {
        if let Some(pipe) = self.pipes.get_mut(id) {
            if pipe.queue.toggle() || !pipe.queue.is_empty() {
                pipe.chore.get_or_insert(Chore::ResetToggle);
                self.recall(chip, id);
            }
        }
    }

    /// Whether [`Self::close`] or [`Self::reset_toggle`] has yet to take effect.
    pub(super) fn has_chore(&self, id: PipeId) -> bool {
        self.pipes.get(id).is_some_and(|pipe| pipe.chore.is_some())
    }

    /// Does all of a submission that can fail.
    #[inline]
    pub(super) fn draft(
        &mut self,
        id: PipeId,
        order: &Order,
        data: impl Iterator<Item = Span>,
    ) -> Result<Draft> {
        let pipe = self.pipes.get_mut(id).ok_or(ENOENT)?;
        pipe.queue.draft(order, data, &mut self.spares)
    }

    /// Queues the transfer that was drafted last.
    #[inline]
    pub(super) fn submit(&mut self, chip: &impl Chip, id: PipeId, draft: Draft, job: J) {
        let Some(pipe) = self.pipes.get_mut(id) else {
            return;
        };
        pipe.queue.append(draft, job, &self.spares);

        match pipe.state {
            PipeState::Idle => self.link(chip, id),
            PipeState::Busy | PipeState::Empty { .. } => {
                // No interrupt tells of a chip that has loaded the dummy while it waited.
                let is_stuck = pipe.queue.is_stuck();
                self.enter(chip, id, PipeState::Busy);
                if is_stuck {
                    self.scan_pipe(chip, id);
                }
            }
            PipeState::LeavingAsync | PipeState::LeavingPeriodic { .. } => {}
        }
    }

    /// Gives a transfer back as soon as the controller lets go of its pipe.
    pub(super) fn cancel(&mut self, chip: &impl Chip, id: PipeId, job: &J::Id) {
        if self
            .pipes
            .get_mut(id)
            .is_some_and(|pipe| pipe.queue.cancel(job))
        {
            self.recall(chip, id);
        }
    }

    pub(super) fn translator_cleared(&mut self, chip: &impl Chip, id: PipeId) {
        if let Some(pipe) = self.pipes.get_mut(id) {
            if pipe.queue.translator == Translator::Clearing {
                pipe.queue.translator = Translator::Ready;
                self.link(chip, id);
            }
        }
    }

    /// Gives back whatever has finished.
    pub(super) fn scan(&mut self, chip: &impl Chip) {
        let mut next = self.busy.first().filter(|_| self.mode == Mode::Running);
        while let Some(id) = next {
            next = self.busy.after(id);
            self.scan_pipe(chip, id);
        }
    }

    fn scan_pipe(&mut self, chip: &impl Chip, id: PipeId) {
        let Some(pipe) = self.pipes.get_mut(id) else {
            return;
        };
        match pipe.queue.collect(&mut self.spares) {
            Flow::Stopped => self.recall(chip, id),
            Flow::Running if pipe.queue.is_empty() => {
                let until = chip.now() + pipe.schedule().empty_event().delay();
                self.enter(chip, id, PipeState::Empty { until });
            }
            Flow::Running => {}
        }
    }

    /// Handles an event that has come due.
    pub(super) fn handle(&mut self, chip: &impl Chip, event: Event) {
        if self.mode != Mode::Running {
            return;
        }
        match event {
            Event::PollAsync | Event::StopAsync => self.switch(chip, Schedule::Async),
            Event::PollPeriodic | Event::StopPeriodic => self.switch(chip, Schedule::Periodic),
            Event::PeriodicUnlinked => self.release_periodic(chip),
            Event::PeriodicEmpty => self.expire_empty(chip, Schedule::Periodic),
            Event::AsyncEmpty => self.expire_empty(chip, Schedule::Async),
            Event::Resample => self.resample(chip),
            Event::DoorbellWatchdog => self.doorbell_overdue(chip),
            Event::Rescan => {
                self.scan(chip);
                self.watch_busy_pipes(chip);
            }
            Event::PollHalt => {}
        }
    }

    fn watch_busy_pipes(&mut self, chip: &impl Chip) {
        if self.loses_interrupts && !self.busy.is_empty() && !self.timer.is_pending(Event::Rescan) {
            self.timer.restart(Event::Rescan, chip);
        }
    }

    /// When a pipe's wait in its present state is over.
    fn deadline(&self, id: PipeId) -> Option<Time> {
        match self.pipes.get(id)?.state {
            PipeState::Empty { until } | PipeState::LeavingPeriodic { until } => Some(until),
            _ => None,
        }
    }

    /// Unlinks the pipes that have stayed empty.
    fn expire_empty(&mut self, chip: &impl Chip, schedule: Schedule) {
        let (now, event) = (chip.now(), schedule.empty_event());
        while let Some(id) = self.lane(schedule).empty.first() {
            if let Some(until) = self.deadline(id).filter(|until| *until > now) {
                return self.timer.request(event, until);
            }
            // The doorbell serves one QH at a time, and a cancellation should not have to queue.
            if schedule == Schedule::Async && !self.lane(schedule).leaving.is_empty() {
                return self.timer.restart(event, chip);
            }
            self.recall(chip, id);
        }
    }

    fn release_periodic(&mut self, chip: &impl Chip) {
        let now = chip.now();
        while let Some(id) = self.lane(Schedule::Periodic).leaving.first() {
            if let Some(until) = self.deadline(id).filter(|until| *until > now) {
                return self.timer.request(Event::PeriodicUnlinked, until);
            }
            self.release(chip, id);
        }
    }

    /// Puts a pipe on its schedule, if it is idle and has transfers that may run.
    fn link(&mut self, chip: &impl Chip, id: PipeId) {
        let Some(pipe) = self.pipes.get_mut(id) else {
            return;
        };
        let may_run = self.mode == Mode::Running && pipe.queue.translator != Translator::Clearing;
        if pipe.state != PipeState::Idle || pipe.queue.is_empty() || !may_run {
            return;
        }

        pipe.queue.prepare();
        match pipe.reservation.as_ref().map(|held| held.placement()) {
            Some(placement) => self.tree.insert(id, placement, &self.pipes),
            None => self.ring.insert(id, &self.pipes),
        }
        self.enter(chip, id, PipeState::Busy);
    }

    /// Gets a pipe out of the controller's reach. [`Self::release`] follows, now or later.
    fn recall(&mut self, chip: &impl Chip, id: PipeId) {
        let Some(pipe) = self.pipes.get(id) else {
            return;
        };
        match (pipe.state, &pipe.reservation) {
            (PipeState::Idle, _) => self.release(chip, id),
            (PipeState::LeavingAsync | PipeState::LeavingPeriodic { .. }, _) => {}
            (_, None) => {
                self.enter(chip, id, PipeState::LeavingAsync);
                self.begin_handshake(chip);
            }
            (_, Some(reservation)) => {
                // This schedule has no doorbell, but nothing of it is cached beyond a frame.
                self.tree.bypass(id, reservation.placement(), &self.pipes);
                let until = chip.now() + Event::PeriodicUnlinked.delay();
                self.enter(chip, id, PipeState::LeavingPeriodic { until });
            }
        }
    }

    /// Tidies up a pipe that the controller cannot reach, and links it again if it has more to do.
    fn release(&mut self, chip: &impl Chip, id: PipeId) {
        self.enter(chip, id, PipeState::Idle);
        let Some(pipe) = self.pipes.get_mut(id) else {
            return;
        };
        pipe.queue.collect(&mut self.spares);
        pipe.queue.remove_cancelled(&mut self.spares);

        if let Some(chore) = pipe.chore.take() {
            match chore {
                Chore::ResetToggle => pipe.queue.reset_toggle(),
                Chore::Destroy => {
                    if let Some(reservation) = pipe.reservation.take() {
                        self.budget.release(reservation);
                    }
                    self.pipes.replace(id, None);
                }
            }
            chip.wake_waiters();
        }
        self.link(chip, id);
    }

    fn list(&mut self, state: PipeState, schedule: Schedule) -> Option<&mut List> {
        match state {
            PipeState::Idle => None,
            PipeState::Busy => Some(&mut self.busy),
            PipeState::Empty { .. } => Some(&mut self.lane(schedule).empty),
            PipeState::LeavingAsync | PipeState::LeavingPeriodic { .. } => {
                Some(&mut self.lane(schedule).leaving)
            }
        }
    }

    /// Changes a pipe's state, and with it the lists and the timed events that follow from that.
    fn enter(&mut self, chip: &impl Chip, id: PipeId, new: PipeState) {
        let Some(pipe) = self.pipes.get_mut(id).filter(|pipe| pipe.state != new) else {
            return;
        };
        let schedule = pipe.schedule();
        let old = core::mem::replace(&mut pipe.state, new);
        if let Some(list) = self.list(old, schedule) {
            list.remove(id);
        }
        if let Some(list) = self.list(new, schedule) {
            list.push(id);
        }

        let has_empty_pipes = !self.lane(schedule).empty.is_empty();
        match (old, schedule) {
            (PipeState::Idle, _) => self.add_member(chip, schedule),
            // A device that reports now and then would otherwise wake the CPU twice each time. An
            // async pipe falls empty too often for that to be worth setting the alarm again.
            (PipeState::Empty { .. }, Schedule::Periodic) if !has_empty_pipes => {
                self.timer.cancel(Event::PeriodicEmpty);
            }
            _ => {}
        }
        match new {
            PipeState::Idle => self.remove_member(chip, schedule),
            PipeState::Busy => self.watch_busy_pipes(chip),
            PipeState::Empty { until } => self.timer.request(schedule.empty_event(), until),
            PipeState::LeavingAsync => {}
            PipeState::LeavingPeriodic { until } => {
                self.timer.request(Event::PeriodicUnlinked, until);
            }
        }
    }
}
