// SPDX-License-Identifier: GPL-2.0

//! The state of an endpoint: ringing it, stopping it, and getting it going again.
//!
//! ```text
//!            cancel, hold                            oldest transfer is marked
//!  Running ---------------> Awaiting(Stop) -> Stopped -------------------------> Skipping
//!   ^   |                         | halted    |  ^ ^                              |  ^
//!   |   | halt                    v           |  | '-- ClearingTranslator <-------|  |
//!   |   '-----------------> Awaiting(Reset) --|--|--------------------------------|--'
//!   '------------------ doorbell -------------'  '--------------------------------'
//! ```

use core::num::{
    NonZeroU16,
    NonZeroU32, //
};

use kernel::prelude::*;

use super::{
    capabilities::VERSION_1_0,
    command::Commands,
    context::{
        DeviceContext,
        EndpointContext,
        SlotContext, //
    },
    controller::Fault,
    recovery::{
        Next,
        Refusals,
        Step, //
    },
    transfer::{
        Outcome,
        Transfers, //
    },
    Host, //
};
use crate::{
    hcd::{
        bits::Clamped,
        device::{
            self,
            Direction,
            EndpointDescriptor,
            TransferType, //
        },
        time::Time,
        urb::{
            Submission,
            UrbId, //
        },
    },
    ring::{
        event::{
            Code,
            TransferEvent, //
        },
        td::Format,
        trb::{
            Control,
            Kind,
            Trb, //
        },
        Position,
        Ring, //
    },
};

/// The index of the default control endpoint.
pub(super) const DEFAULT_PIPE: u8 = 1;
/// How often in a row a transaction is retried before its URB fails.
const MAX_RETRIES: u8 = 4;

/// Names an endpoint to the controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct EndpointId {
    pub(super) slot: u8,
    /// The Device Context Index.
    pub(super) index: u8,
}

impl EndpointId {
    /// The tag of each of usbcore's endpoints is its slot.
    pub(super) fn tag(slot: u8) -> Option<NonZeroU16> {
        NonZeroU16::new(slot.into())
    }

    #[inline]
    pub(super) fn index_of(descriptor: &EndpointDescriptor) -> u8 {
        let odd = descriptor.transfer_type() == TransferType::Control
            || descriptor.direction() == Direction::In;
        2 * descriptor.number() + u8::from(odd)
    }

    #[inline]
    pub(super) fn new(tag: Option<NonZeroU16>, descriptor: &EndpointDescriptor) -> Option<Self> {
        Some(Self {
            slot: u8::try_from(tag?.get()).ok()?,
            index: Self::index_of(descriptor),
        })
    }

    #[inline]
    pub(super) fn of(endpoint: &device::Endpoint) -> Option<Self> {
        Self::new(endpoint.tag(), &endpoint.descriptor())
    }
}

/// What an endpoint needs from its surroundings.
pub(super) struct Cx<'a> {
    pub(super) host: &'a Host,
    pub(super) commands: &'a mut Commands,
    pub(super) id: EndpointId,
    pub(super) output: &'a DeviceContext,
    pub(super) place: Option<&'a SlotContext>,
}

impl Cx<'_> {
    fn link_is_lost(&self) -> bool {
        self.place
            .is_none_or(|place| !self.host.regs.port(place.root_port).is_usable())
    }

    fn is_behind_translator(&self) -> bool {
        self.place.is_some_and(|place| place.translator.is_some())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// The controller may be working on the ring.
    Running,
    /// It is known not to be, and will not start without a doorbell.
    Stopped,
    /// Stop Endpoint or Reset Endpoint is outstanding.
    Awaiting(Step),
    /// Set TR Dequeue Pointer is outstanding.
    Skipping(Position),
    /// Stopped, until the hub has dropped what it holds of a failed transfer.
    ClearingTranslator,
    /// Stopped, while the caller's command changes the context. Nothing else may touch it.
    Frozen,
    /// Does no DMA and takes no URBs, until its context is written anew.
    Closed,
}

/// A reason to keep an endpoint stopped although it has URBs.
#[derive(Clone, Copy)]
pub(super) enum Hold {
    Change,
    Suspend,
}

pub(super) struct Endpoint {
    pub(super) context: EndpointContext,
    transfers: Transfers,
    phase: Phase,
    /// Indexed by [`Hold`].
    holds: [bool; 2],
    refusals: Refusals,
    /// Transaction errors since the last transfer that completed.
    retries: u8,
    /// Whether the toggle may have left its reset value.
    toggle_used: bool,
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        // A device reset closes endpoints that still have URBs, whose lengths must be true.
        self.transfers.abort_all();
    }
}

impl Endpoint {
    /// Makes a closed endpoint. May sleep.
    pub(super) fn new(host: &Host, context: EndpointContext) -> Result<KBox<Self>> {
        let ring = Ring::new(&host.memory.rings, host.quirks.chain_links())?;
        let endpoint = Self {
            context,
            transfers: Transfers::new(ring, context.kind == TransferType::Control)?,
            phase: Phase::Closed,
            holds: [false; 2],
            refusals: Refusals::default(),
            retries: 0,
            toggle_used: false,
        };
        Ok(KBox::new(endpoint, GFP_KERNEL)?)
    }

    #[inline]
    pub(super) fn enqueue(&mut self, cx: &mut Cx<'_>, urb: Submission<'_>) -> Result {
        if !self.is_open() {
            return Err(ENODEV);
        }
        if self.context.kind == TransferType::Isochronous {
            cx.host
                .complain(fmt!("this driver does not support isochronous transfers\n"));
            return Err(EOPNOTSUPP);
        }
        if urb.stream() != 0 {
            return Err(EINVAL);
        }

        let format = Format {
            max_packet: NonZeroU32::new(self.context.max_packet.into()).ok_or(EMSGSIZE)?,
            before_1_0: cx.host.caps.version < VERSION_1_0,
        };
        self.transfers.push(format, urb)?;
        if matches!(self.phase, Phase::Running | Phase::Stopped) && !self.is_held() {
            self.ring_doorbell(cx);
        }
        Ok(())
    }

    pub(super) fn cancel(&mut self, cx: &mut Cx<'_>, urb: UrbId) {
        if self.transfers.cancel(urb) {
            self.advance(cx);
        }
    }

    #[inline]
    fn ring_doorbell(&mut self, cx: &Cx<'_>) {
        self.phase = Phase::Running;
        self.toggle_used = true;
        cx.host.regs.ring_doorbell(cx.id.slot, cx.id.index);
    }

    #[inline]
    fn is_held(&self) -> bool {
        self.holds != [false; 2]
    }

    /// Does what is needed next, unless the endpoint is waiting for something.
    fn advance(&mut self, cx: &mut Cx<'_>) {
        let has_marked = self.transfers.any_marked();
        match self.phase {
            Phase::Running if has_marked || self.is_held() => return self.begin(cx, Step::Stop),
            Phase::Stopped if has_marked => {
                self.transfers.remove_marked_behind();
                if self.transfers.oldest_is_marked() {
                    return self.begin(cx, Step::Skip);
                }
            }
            Phase::Running | Phase::Stopped => {}
            _ => return,
        }

        self.refusals = Refusals::default();
        if self.is_held() {
            cx.host.wake();
        } else if !self.transfers.is_empty() {
            self.ring_doorbell(cx);
        }
    }

    fn enter(&mut self, cx: &mut Cx<'_>, phase: Phase) {
        self.phase = phase;
        self.advance(cx);
    }

    fn begin(&mut self, cx: &mut Cx<'_>, step: Step) {
        self.phase = Phase::Awaiting(step);
        let mut trb = match step {
            Step::Stop => {
                let suspend = self.holds[Hold::Suspend as usize];
                Trb::new(Control::new(Kind::StopEndpoint).with_suspend(suspend), 0)
            }
            Step::Retry | Step::Reset => {
                let control = Control::new(Kind::ResetEndpoint);
                Trb::new(control.with_preserve_transfer(step == Step::Retry), 0)
            }
            Step::Skip => {
                let (position, pointer) = self.transfers.restart_point();
                self.phase = Phase::Skipping(position);
                Trb::new(Control::new(Kind::SetDequeue), pointer)
            }
        };
        trb.control = trb
            .control
            .with_slot(cx.id.slot)
            .with_endpoint(Clamped(cx.id.index));
        cx.commands.submit_for(cx.host, cx.id, trb);
    }

    #[inline]
    pub(super) fn handle(&mut self, cx: &mut Cx<'_>, event: &TransferEvent) {
        match self.transfers.handle(event) {
            Outcome::Done => {
                if matches!(event.code, Code::SUCCESS | Code::SHORT_PACKET) {
                    self.retries = 0;
                }
            }
            Outcome::Error => self.handle_error(cx, event.code),
            Outcome::StrayError => {
                // The answer to a stop shows whether the endpoint has really halted.
                if self.phase == Phase::Running {
                    self.begin(cx, Step::Stop);
                }
            }
            Outcome::Nonsense => {
                cx.host.complain(fmt!(
                    "ignoring an event outside the current TD: {:x?}\n",
                    event
                ));
            }
        }
    }

    #[cold]
    fn handle_error(&mut self, cx: &mut Cx<'_>, code: Code) {
        let (error, halts) = match code {
            Code::STALL => (EPIPE, true),
            Code::BABBLE => (EOVERFLOW, true),
            Code::TRANSACTION_ERROR | Code::SPLIT_ERROR => (EPROTO, true),
            Code::TRB_ERROR => (EILSEQ, false),
            Code::DATA_BUFFER_ERROR => (ENOSR, false),
            _ => (EPROTO, false),
        };
        if self.phase == Phase::Running && code == Code::TRANSACTION_ERROR && self.may_retry(cx) {
            self.retries += 1;
            return self.begin(cx, Step::Retry);
        }

        self.retries = 0;
        self.transfers.fail_oldest(error);
        if self.phase == Phase::Running && halts {
            self.reset(cx);
        } else {
            self.advance(cx);
        }
    }

    fn may_retry(&self, cx: &Cx<'_>) -> bool {
        // A translator would see the retry as a new transaction.
        self.retries < MAX_RETRIES
            && self.context.kind != TransferType::Control
            && !cx.host.quirks.no_soft_retry()
            && !cx.is_behind_translator()
            && !cx.link_is_lost()
    }

    /// Leaves the Halted state.
    fn reset(&mut self, cx: &mut Cx<'_>) {
        // Resetting an endpoint on a lost link hangs some controllers. The default pipe has to be
        // reset all the same, since usbcore uses it again if the device comes back.
        if cx.id.index != DEFAULT_PIPE && cx.link_is_lost() {
            self.close();
            cx.host.wake();
        } else {
            self.begin(cx, Step::Reset);
        }
    }

    /// Blames the oldest transfer for an error whose event has not come, and may never.
    fn presume_failure(&mut self) {
        if self.transfers.failure().is_none() {
            self.transfers.fail_oldest(EPROTO);
        }
    }

    pub(super) fn command_completed(&mut self, cx: &mut Cx<'_>, code: Code) -> Result<(), Fault> {
        let (step, target) = match self.phase {
            Phase::Awaiting(step) => (step, None),
            Phase::Skipping(target) => (Step::Skip, Some(target)),
            _ => return Ok(()),
        };
        if (step, code) == (Step::Reset, Code::SUCCESS) {
            self.toggle_used = false;
        }

        let state = cx.output.endpoint_state(cx.id.index);
        match self.refusals.next(step, code, state, Time::now()) {
            Next::Settle => self.enter(cx, Phase::Stopped),
            Next::Restart => {
                self.ring_doorbell(cx);
                if self.transfers.any_marked() || self.is_held() {
                    self.begin(cx, Step::Stop);
                }
            }
            Next::Retire => {
                let phase = match self.clear_translator(cx) {
                    true => Phase::ClearingTranslator,
                    false => Phase::Stopped,
                };
                target
                    .into_iter()
                    .for_each(|target| self.transfers.retire_before(target));
                self.enter(cx, phase);
            }
            Next::Stop => self.begin(cx, Step::Stop),
            Next::Reset => {
                self.presume_failure();
                self.reset(cx);
            }
            Next::FailAndSkip => {
                self.presume_failure();
                self.begin(cx, Step::Skip);
            }
            Next::Skip => self.begin(cx, Step::Skip),
            Next::Close => {
                cx.host
                    .complain(fmt!("closing {:?}: {step:?} got code {}\n", cx.id, code.0));
                self.close();
                cx.host.wake();
            }
            Next::GiveUp => return Err(Fault::StopEndpointTimeout),
        }
        Ok(())
    }

    /// Has the hub drop what it holds of a failed split transfer. Returns whether that has begun.
    fn clear_translator(&self, cx: &Cx<'_>) -> bool {
        let Some((urb, error)) = self.transfers.failure() else {
            return false;
        };
        // A stall on the default pipe is an ordinary answer, and leaves nothing behind.
        cx.is_behind_translator()
            && matches!(
                self.context.kind,
                TransferType::Control | TransferType::Bulk
            )
            && !(cx.id.index == DEFAULT_PIPE && error == EPIPE)
            && urb.clear_translator().is_ok()
    }

    pub(super) fn translator_cleared(&mut self, cx: &mut Cx<'_>) {
        if self.phase == Phase::ClearingTranslator {
            self.enter(cx, Phase::Stopped);
        }
    }

    /// Gives every URB back. The controller must have stopped working on the endpoint.
    pub(super) fn close(&mut self) {
        self.phase = Phase::Closed;
        self.transfers.abort_all();
    }

    /// Stops the endpoint or lets it go on. Waiters are woken when it comes to rest.
    pub(super) fn set_hold(&mut self, cx: &mut Cx<'_>, hold: Hold, held: bool) {
        if core::mem::replace(&mut self.holds[hold as usize], held) != held {
            self.advance(cx);
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.phase != Phase::Closed
    }

    pub(super) fn is_at_rest(&self) -> bool {
        matches!(self.phase, Phase::Stopped | Phase::Frozen | Phase::Closed)
    }

    /// Keeps an endpoint that is at rest from issuing commands, until [`Self::thaw`].
    pub(super) fn freeze(&mut self) {
        if self.phase == Phase::Stopped {
            self.phase = Phase::Frozen;
        }
    }

    /// Ends a change. If the context was `rewritten`, the controller has started the endpoint anew.
    pub(super) fn thaw(&mut self, cx: &mut Cx<'_>, rewritten: bool) {
        self.holds[Hold::Change as usize] = false;
        if rewritten {
            self.toggle_used = false;
            self.enter(cx, Phase::Running);
        } else if self.phase == Phase::Frozen {
            self.enter(cx, Phase::Stopped);
        } else {
            self.advance(cx);
        }
    }

    /// The dequeue pointer for a new context. The endpoint must be at rest.
    pub(super) fn restart_pointer(&mut self) -> u64 {
        self.transfers.start_pointer()
    }

    /// Whether writing the context anew would change the toggle, or open the endpoint again.
    pub(super) fn needs_reset(&self) -> bool {
        self.toggle_used || !self.is_open()
    }

    /// Whether starting the oldest transfer over would repeat data. The endpoint must be at rest.
    pub(super) fn is_mid_transfer(&self) -> bool {
        self.transfers.oldest_has_begun()
    }
}
