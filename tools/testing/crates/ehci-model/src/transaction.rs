// SPDX-License-Identifier: GPL-2.0

//! One transaction of a QH, and what it does to the overlay.

use model_base::usb::{
    self, Response, Speed, Split, SplitPart, SplitPhase, Token, Transaction, TransferType,
};

use crate::checks::unwrapped;
use crate::descriptor::{Buffer, Descriptor, Pid, Qh, Qtd};
use crate::engine::{Engine, Fatal, Subject};
use crate::queue::Schedule;
use crate::tt_buffers::{self, Pipe, Standing};

/// The bus time of the tokens, handshake and gaps of a transaction, in bytes (USB 2.0, 5.8.4).
const OVERHEAD: usize = 55;
/// The same without a handshake (USB 2.0, 5.6.3).
const ISO_OVERHEAD: usize = 38;

/// Whether it is worth coming back to a QH in the same microframe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    Moved,
    Blocked,
    /// The I bit has made the overlay inactive, and the qTD is not finished.
    Paused,
}

/// What there is to write back.
pub(crate) struct Outcome {
    pub(crate) overlay: Qtd,
    pub(crate) received: Option<(Buffer, Vec<u8>)>,
    pub(crate) progress: Progress,
}

pub(crate) fn speed(qh: &Qh) -> Speed {
    match qh.get(Qh::SPEED) {
        Qh::FULL_SPEED => Speed::Full,
        Qh::LOW_SPEED => Speed::Low,
        _ => Speed::High,
    }
}

pub(crate) struct Attempt<'a, 'b> {
    engine: &'a mut Engine<'b>,
    subject: Subject,
    pipe: Pipe,
    qh: &'a Qh,
    overlay: Qtd,
    received: Option<(Buffer, Vec<u8>)>,
    progress: Progress,
}

impl<'a, 'b> Attempt<'a, 'b> {
    pub(crate) fn new(
        engine: &'a mut Engine<'b>,
        subject: Subject,
        pipe: Pipe,
        qh: &'a Qh,
    ) -> Self {
        Self {
            engine,
            subject,
            pipe,
            qh,
            overlay: qh.overlay(),
            received: None,
            progress: Progress::Blocked,
        }
    }

    pub(crate) fn run(mut self, schedule: Schedule) -> Result<Outcome, Fatal> {
        let completing = self.overlay.is(Qtd::DO_COMPLETE);
        match (schedule, self.qh.is_split()) {
            (Schedule::Async, false) => self.high_speed_async()?,
            (Schedule::Async, true) if completing => self.complete_async()?,
            (Schedule::Async, true) => self.start_async()?,
            (Schedule::Periodic, false) => {
                let response = self.send(TransferType::Interrupt, None)?;
                self.conclude(response);
            }
            (Schedule::Periodic, true) if completing => self.complete_interrupt()?,
            (Schedule::Periodic, true) => self.start_interrupt()?,
        }
        Ok(Outcome {
            overlay: self.overlay,
            received: self.received,
            progress: self.progress,
        })
    }

    fn async_kind(&self) -> TransferType {
        let control = if self.qh.is_split() {
            Qh::CONTROL
        } else {
            Qh::TOGGLE_FROM_QTD
        };
        if self.qh.is(control) {
            TransferType::Control
        } else {
            TransferType::Bulk
        }
    }

    fn high_speed_async(&mut self) -> Result<(), Fatal> {
        let kind = self.async_kind();
        let is_out = self.overlay.pid() == Some(Pid::Out);
        if is_out && self.overlay.is(Qtd::PING) {
            match self.exchange(kind, None, Token::Ping) {
                Response::Ack => {
                    self.overlay.set(Qtd::PING, false);
                    self.progress = Progress::Moved;
                }
                Response::Nak => {}
                Response::Stall => self.halt(),
                _ => self.count_error(),
            }
            return Ok(());
        }
        let response = self.send(kind, None)?;
        if is_out {
            let ready = matches!(response, Response::Ack | Response::Stall);
            self.overlay.set(Qtd::PING, !ready);
        }
        self.conclude(match response {
            Response::Nyet if is_out => Response::Ack,
            other => other,
        });
        Ok(())
    }

    fn start_async(&mut self) -> Result<(), Fatal> {
        match self.send(self.async_kind(), Some(SplitPhase::Start(SplitPart::All)))? {
            Response::Ack => self.overlay.set(Qtd::DO_COMPLETE, true),
            Response::Nak => {}
            _ => self.count_error(),
        }
        self.note_tt_buffer(false);
        Ok(())
    }

    fn complete_async(&mut self) -> Result<(), Fatal> {
        let response = self.send(self.async_kind(), Some(SplitPhase::Complete))?;
        let stalled = response == Response::Stall;
        match response {
            Response::Nyet => {}
            Response::Silence | Response::Corrupt | Response::Err => self.count_error(),
            response => {
                self.overlay.set(Qtd::DO_COMPLETE, false);
                self.conclude(response);
            }
        }
        self.note_tt_buffer(stalled);
        Ok(())
    }

    fn note_tt_buffer(&mut self, stalled: bool) {
        let standing = if stalled {
            Some(Standing::Stalled)
        } else if self.overlay.is(Qtd::HALTED) {
            Some(Standing::Failed)
        } else {
            (self.overlay.is(Qtd::DO_COMPLETE)).then_some(Standing::InFlight)
        };
        self.engine.tt_buffers.note(self.pipe, standing);
    }

    fn start_interrupt(&mut self) -> Result<(), Fatal> {
        if self.qh.is(Qh::INACTIVATE) {
            self.overlay.set(Qtd::ACTIVE, false);
            self.progress = Progress::Paused;
            return Ok(());
        }
        let phase = SplitPhase::Start(SplitPart::All);
        self.send(TransferType::Interrupt, Some(phase))?;
        self.overlay.set(Qtd::DO_COMPLETE, true);
        self.overlay.set(Qtd::SPLIT_PROGRESS, 0u32);
        self.overlay.set(Qtd::SPLIT_BYTES, 0u32);
        self.overlay.set(Qtd::FRAME_TAG, self.frame());
        Ok(())
    }

    fn frame(&self) -> u32 {
        (self.engine.microframe / 8) as u32
    }

    fn complete_interrupt(&mut self) -> Result<(), Fatal> {
        let start = self.qh.get(Qh::START_MASK).trailing_zeros().min(7);
        let sent = self.overlay.get(Qtd::SPLIT_PROGRESS);
        let remaining = unwrapped(start, self.qh.get(Qh::COMPLETE_MASK) & !sent);
        let frames = self.frame().wrapping_sub(self.overlay.get(Qtd::FRAME_TAG)) % 32;
        let (now, due) = (8 * frames + self.engine.phase(), remaining.trailing_zeros());
        if start < now && now < due && remaining != 0 {
            return Ok(());
        }
        if now != due || remaining == 0 {
            self.overlay.set(Qtd::MISSED_MICROFRAME, true);
            self.overlay.set(Qtd::DO_COMPLETE, false);
            match self.overlay.pid() {
                // The translator has acknowledged data that is now lost.
                Some(Pid::In) => self.halt(),
                _ => self.count_error(),
            }
            return Ok(());
        }
        let progress = sent | (1 << self.engine.phase());
        self.overlay.set(Qtd::SPLIT_PROGRESS, progress);
        let is_last = remaining.is_power_of_two();
        match self.send(TransferType::Interrupt, Some(SplitPhase::Complete))? {
            Response::Nyet if !is_last => {}
            Response::Data(usb::Pid::MData, data) if !is_last => drop(self.receive(data)),
            response => {
                self.overlay.set(Qtd::DO_COMPLETE, false);
                self.conclude(response);
                self.overlay.set(Qtd::SPLIT_BYTES, 0u32);
            }
        }
        Ok(())
    }

    fn toggle(&self) -> usb::Pid {
        usb::Pid::from_toggle(self.overlay.is(Qtd::TOGGLE))
    }

    fn packet_size(&self) -> u32 {
        (self.overlay.get(Qtd::BYTES)).min(self.qh.get(Qh::MAX_PACKET))
    }

    /// Sends the overlay's token, with its next packet.
    fn send(&mut self, kind: TransferType, phase: Option<SplitPhase>) -> Result<Response, Fatal> {
        let buffer = self.overlay.buffer();
        let data;
        let token = match self.overlay.pid() {
            Some(Pid::Setup) => {
                let mut setup = [0; 8];
                setup.copy_from_slice(&self.engine.read_buffer(&self.subject, &buffer, 8)?);
                tt_buffers::see_request(self.engine, &self.subject, setup);
                Token::Setup(setup)
            }
            Some(Pid::Out) if phase == Some(SplitPhase::Complete) => Token::Out(self.toggle(), &[]),
            Some(Pid::Out) => {
                data = (self.engine).read_buffer(&self.subject, &buffer, self.packet_size())?;
                Token::Out(self.toggle(), &data)
            }
            _ => Token::In(self.toggle()),
        };
        Ok(self.exchange(kind, phase, token))
    }

    fn exchange(
        &mut self,
        kind: TransferType,
        phase: Option<SplitPhase>,
        token: Token<'_>,
    ) -> Response {
        let split = phase.map(|phase| Split {
            hub: self.qh.get(Qh::HUB) as u8,
            port: self.qh.get(Qh::PORT) as u8,
            speed: speed(self.qh),
            phase,
            microframe: self.engine.microframe,
        });
        exchange(self.engine, &self.subject, kind, split, token)
    }

    /// Acts on the device's answer to a whole transaction.
    fn conclude(&mut self, response: Response) {
        let is_in = self.overlay.pid() == Some(Pid::In);
        match response {
            Response::Nak => {}
            Response::Stall => self.halt(),
            Response::Ack if !is_in => self.accept(self.packet_size(), false),
            Response::Data(pid, data) if is_in && pid == self.toggle() => {
                if let Some(length) = self.receive(data) {
                    self.accept(length, length < self.qh.get(Qh::MAX_PACKET));
                }
            }
            // The device repeats a packet whose acknowledgement it missed.
            Response::Data(pid, _) if is_in && pid == self.toggle().next() => {}
            _ => self.count_error(),
        }
    }

    /// Takes in a packet or a part of one. Returns its length so far, unless that is babble.
    fn receive(&mut self, data: Vec<u8>) -> Option<u32> {
        let earlier = self.overlay.get(Qtd::SPLIT_BYTES);
        let length = earlier + data.len() as u32;
        if length > self.packet_size() {
            self.overlay.set(Qtd::BABBLE, true);
            self.halt();
            return None;
        }
        let mut buffer = self.overlay.buffer();
        buffer.position += earlier;
        self.received = Some((buffer, data));
        self.overlay.set(Qtd::SPLIT_BYTES, length);
        Some(length)
    }

    fn accept(&mut self, length: u32, is_short: bool) {
        self.overlay.consume(length);
        self.overlay.set(Qtd::SPLIT_BYTES, 0u32);
        self.overlay.set(Qtd::TOGGLE, !self.overlay.is(Qtd::TOGGLE));
        self.overlay
            .set(Qtd::ACTIVE, self.overlay.is(Qtd::BYTES) && !is_short);
        self.progress = Progress::Moved;
    }

    fn count_error(&mut self) {
        self.overlay.set(Qtd::TRANSACTION_ERROR, true);
        // A count of 0 never runs out.
        let tries = self.overlay.get(Qtd::ERROR_COUNT);
        self.overlay.set(Qtd::ERROR_COUNT, tries.saturating_sub(1));
        if tries == 1 {
            self.halt();
        }
    }

    fn halt(&mut self) {
        self.overlay.set(Qtd::HALTED, true);
        self.overlay.set(Qtd::ACTIVE, false);
    }
}

/// Puts a token on the bus, and counts the time that it and its answer take.
pub(crate) fn exchange(
    engine: &mut Engine<'_>,
    subject: &Subject,
    kind: TransferType,
    split: Option<Split>,
    token: Token<'_>,
) -> Response {
    let transaction = Transaction {
        address: subject.device,
        endpoint: subject.endpoint & 0x0f,
        kind,
        stream: 0,
        token,
        descriptor: subject.descriptor,
    };
    let response = match split {
        Some(split) => engine.board.bus.split(&split, &transaction),
        None => engine.board.bus.transact(&transaction),
    };
    let payload = match (token, &response) {
        (Token::Out(_, data), _) => data.len(),
        (_, Response::Data(_, data)) => data.len(),
        _ => 0,
    };
    let overhead = match kind {
        TransferType::Isochronous => ISO_OVERHEAD,
        _ => OVERHEAD,
    };
    engine.bus_bytes += payload + overhead;
    response
}
