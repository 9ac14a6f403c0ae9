// SPDX-License-Identifier: GPL-2.0

//! The controller as a whole: reset, start, interrupts, suspend, halt and death.

use kernel::{
    io::poll::read_poll_timeout,
    irq::IrqReturn,
    prelude::*,
    time::{
        delay::fsleep,
        Delta, //
    },
};

use super::{
    ports,
    regs::{
        Regs,
        USBSTS, //
    },
    timer::Event,
    Ehci,
    State, //
};
use crate::hcd::{
    time::Time,
    Glue,
    Host, //
};

/// How long a handshake may take. The slowest that is known, a reset, needs half of this.
const HANDSHAKE_LIMIT: Delta = Delta::from_millis(500);

/// How long the ports take to change over from the companion controllers.
const ROUTING_TIME: Delta = Delta::from_millis(5);

/// How often a dying controller is polled for the halt that is due within 2 ms.
const MAX_HALT_POLLS: u8 = 20;

/// How often one interrupt acknowledges causes that keep coming.
const MAX_ACKNOWLEDGEMENTS: usize = 16;

/// When the timer takes over from an interrupt that has given up on them.
const STORM_PAUSE: Delta = Delta::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// Reset, and not yet started.
    Ready,
    Running,
    /// A thread is bringing the controller to a halt.
    Halting,
    /// Halted with the root hub.
    Suspended,
    /// It has failed, and may be doing DMA until it halts.
    Dying {
        polls: u8,
    },
    /// Stopped or dead, for good. It holds no URB.
    Off,
}

/// Sleeps until `is_done`. The lock must not be held.
pub(super) fn await_hardware(mut is_done: impl FnMut() -> bool) -> Result {
    let pause = Delta::from_micros(125);
    match read_poll_timeout(|| Ok(is_done()), |done| *done, pause, HANDSHAKE_LIMIT) {
        // The time may have gone by while this thread was preempted.
        Err(error) if !is_done() => Err(error),
        _ => Ok(()),
    }
}

/// Resets a controller in whatever state it was left.
pub(super) fn reset(regs: &Regs, glue: &dyn Glue) -> Result {
    if regs.status().is_gone() {
        return Err(ENODEV);
    }
    regs.enable_interrupts(USBSTS::zeroed());
    let stopped = regs.command().with_run(false).with_doorbell(false);
    regs.set_command(stopped);
    await_hardware(|| regs.status().halted())?;

    regs.set_command(stopped.with_reset(true));
    await_hardware(|| !regs.command().reset())?;
    glue.reset()
}

impl State {
    /// Changes the phase, or fails with `ESHUTDOWN` if the controller is past that.
    fn enter(&mut self, host: &Host<Ehci>, phase: Phase) -> Result {
        use Phase::*;

        match (self.phase, phase) {
            (Ready | Suspended, Running) => {
                // Some chips forget these addresses when they halt.
                let (frame_list, async_head) = self.schedules.addresses();
                host.regs.set_schedules(frame_list, async_head);
                self.schedules.run(host);
                self.listen(host, USBSTS::WANTED);
            }
            (Running | Suspended, Halting) => self.schedules.freeze(),
            (Halting, Suspended) => {
                self.schedules.halted(host);
                // Some Synopsys cores leave this raised.
                host.regs
                    .acknowledge(USBSTS::zeroed().with_async_advanced(true));
                let may_wake = ports::may_wake(host);
                self.listen(host, USBSTS::WANTED.with_port_changed(may_wake));
            }
            (Running | Halting | Suspended, Dying { .. }) => {
                self.listen(host, USBSTS::zeroed());
                self.schedules.freeze();
                self.schedules.request_halt(host);
                host.report_death();
            }
            (Dying { .. }, Dying { .. }) => {}
            (_, Off) => {
                self.listen(host, USBSTS::zeroed());
                self.schedules.halted(host);
                self.schedules.give_up(host);
                self.ports.forget(host);
            }
            _ => return Err(ESHUTDOWN),
        }
        self.phase = phase;
        self.schedules.timer.commit(host);
        Ok(())
    }

    fn listen(&mut self, host: &Host<Ehci>, causes: USBSTS) {
        self.interrupts = causes;
        host.regs.enable_interrupts(causes);
    }

    /// Whether the controller has been started, and is neither dead nor stopped.
    pub(super) fn is_alive(&self) -> bool {
        matches!(
            self.phase,
            Phase::Running | Phase::Halting | Phase::Suspended
        )
    }

    #[cold]
    pub(super) fn die(&mut self, host: &Host<Ehci>, cause: &str) {
        if self.is_alive() {
            dev_err!(host.device(), "fatal error: {}\n", cause);
            self.poll_halt(host, 0);
        }
    }

    /// Takes a failed controller a step further. Its URBs go back only once its DMA has ended.
    fn poll_halt(&mut self, host: &Host<Ehci>, polls: u8) {
        if self.enter(host, Phase::Dying { polls }).is_err() {
            return;
        }
        let status = host.regs.status();
        if !status.halted() && polls < MAX_HALT_POLLS {
            self.schedules.timer.restart(Event::PollHalt, host);
            return self.schedules.timer.commit(host);
        }
        if !status.halted() || status.is_gone() {
            host.glue().cut_off_dma();
        }
        // Cannot fail: any phase may end so.
        let _ = self.enter(host, Phase::Off);
    }

    /// Says whether the controller works, going by `status`, and lets it die if not.
    #[inline]
    fn survives(&mut self, host: &Host<Ehci>, status: USBSTS) -> bool {
        if status.is_gone() {
            self.die(host, "the controller is gone");
        } else if status.system_error() {
            self.die(host, "host system error");
        }
        self.is_alive()
    }

    pub(super) fn interrupt(&mut self, host: &Host<Ehci>) -> IrqReturn {
        if !self.is_alive() {
            return IrqReturn::None;
        }
        let mut status = host.regs.status();
        if !status.has_any(self.interrupts) {
            return IrqReturn::None;
        }

        // A message is sent only when the first cause rises, so none may be left standing.
        let mut causes = USBSTS::zeroed();
        for _ in 0..MAX_ACKNOWLEDGEMENTS {
            causes = causes.union(status);
            host.regs.acknowledge(status);
            status = host.regs.status();
            if !status.has_any(self.interrupts) {
                break;
            }
        }
        if !self.survives(host, causes) {
            return IrqReturn::Handled;
        }
        if status.has_any(self.interrupts) {
            self.schedules.timer.cancel(Event::Rescan);
            self.schedules
                .timer
                .request(Event::Rescan, Time::now() + STORM_PAUSE);
        }

        // The answer goes first, or a late one could be taken for that of a ring made by the scan.
        if causes.async_advanced() {
            self.schedules.doorbell_answered(host);
        }
        if causes.transfer_ended() || causes.transfer_failed() {
            self.schedules.scan(host);
        }
        if causes.port_changed() {
            ports::report_change(host, self.phase == Phase::Suspended);
        }
        self.schedules.timer.commit(host);
        IrqReturn::Handled
    }

    pub(super) fn alarm(&mut self, host: &Host<Ehci>) {
        self.schedules.timer.rang();
        let now = Time::now();
        while let Some(event) = self.schedules.timer.take_due(now) {
            match (event, self.phase) {
                (Event::PollHalt, Phase::Dying { polls }) => self.poll_halt(host, polls + 1),
                (Event::Rescan, _) => {
                    self.interrupt(host);
                    self.schedules.handle(host, event);
                }
                // A controller that has failed does not answer, and may not interrupt either.
                (Event::DoorbellWatchdog, _) if !self.survives(host, host.regs.status()) => {}
                _ => self.schedules.handle(host, event),
            }
        }
        self.schedules.timer.commit(host);
    }
}

fn run(host: &Host<Ehci>) -> Result {
    host.lock().enter(host, Phase::Running)?;
    await_hardware(|| !host.regs.status().halted())
}

pub(super) fn start(host: &Host<Ehci>) -> Result {
    // Some chips see no device unless they run before they get the ports.
    run(host).inspect_err(|_| dev_err!(host.device(), "the controller does not start\n"))?;
    host.without_port_resets(|| {
        host.regs.route_ports(true);
        fsleep(ROUTING_TIME);
    });

    let (release, (major, minor)) = (host.traits.release, host.regs.version);
    dev_info!(
        host.device(),
        "USB {:x}.{:x} started, EHCI {:x}.{:02x}\n",
        release >> 4,
        release & 0xf,
        major,
        minor
    );
    Ok(())
}

/// Ends all traffic but the start-of-frame packets.
fn stop_schedules(host: &Host<Ehci>) -> Result {
    host.lock().enter(host, Phase::Halting)?;
    let are_settled = || {
        let status = host.regs.status();
        status.halted() || host.lock().schedules.are_settled(status)
    };
    // The halt that follows stops a schedule that does not obey.
    let _ = await_hardware(are_settled);
    host.lock().schedules.disable_both(host);
    let _ = await_hardware(are_settled);
    Ok(())
}

fn halt(host: &Host<Ehci>) -> Result {
    host.lock().schedules.request_halt(host);
    await_hardware(|| host.regs.status().halted())
}

/// Halts the controller for good, and gives back whatever URBs it has.
pub(super) fn turn_off(host: &Host<Ehci>) {
    // One that is not running has no schedules to stop.
    let _ = stop_schedules(host);
    if halt(host).is_err() {
        dev_err!(host.device(), "the controller does not halt\n");
        host.glue().cut_off_dma();
    }
    // Cannot fail: any phase may end so.
    let _ = host.lock().enter(host, Phase::Off);
}

/// Leaves the controller as firmware expects it: halted, and its ports with the companions.
pub(super) fn shut_down(host: &Host<Ehci>) {
    turn_off(host);
    ports::turn_all_off(host);
    host.regs.route_ports(false);
}

pub(super) fn suspend_bus(host: &Host<Ehci>) -> Result {
    // A halted controller cannot finish a resume, so the wake-up would be lost.
    if ports::may_wake(host) && host.lock().ports.resuming() != 0 {
        return Err(EBUSY);
    }
    stop_schedules(host)?;
    ports::suspend_all(host);
    if halt(host).is_err() {
        host.lock().die(host, "the controller does not halt");
    }
    host.lock().enter(host, Phase::Suspended)
}

pub(super) fn resume_bus(host: &Host<Ehci>) -> Result {
    if run(host).is_err() {
        host.lock().die(host, "the controller does not start again");
        return Err(ESHUTDOWN);
    }
    ports::resume_all(host);
    Ok(())
}
