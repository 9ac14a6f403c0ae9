// SPDX-License-Identifier: GPL-2.0

//! The stages of a control transfer.

use std::collections::VecDeque;
use std::mem;

use model_base::usb::{Context, Pid, Response, Token, Transaction};

use crate::{Request, rules};

#[derive(Debug, Default)]
enum Stage {
    #[default]
    Idle,
    /// The packets that the host has yet to read. It may go to the status stage before the last.
    Reading(VecDeque<Vec<u8>>),
    /// What the host has written. Once that is all, the status stage is due.
    Writing(Request, Vec<u8>),
    Stalled,
}

/// What a token leads to.
pub(crate) enum Outcome {
    Answer(Response),
    /// The device must carry the request out, and give the result to [`ControlPipe::finish`].
    Execute(Request, Vec<u8>),
}

/// The device's end of a control endpoint.
#[derive(Debug)]
pub(crate) struct ControlPipe {
    stage: Stage,
    toggle: Pid,
    max_packet: usize,
    super_speed: bool,
}

impl ControlPipe {
    pub(crate) fn new(max_packet: u16, super_speed: bool) -> Self {
        Self {
            stage: Stage::Idle,
            toggle: Pid::Data1,
            max_packet: max_packet.into(),
            super_speed,
        }
    }

    pub(crate) fn stall(&mut self) {
        self.stage = Stage::Stalled;
    }

    pub(crate) fn accept(&mut self, transaction: &Transaction<'_>, context: &Context) -> Outcome {
        let super_speed = self.super_speed;
        let check = |pid: Pid, expected: Pid| {
            if !super_speed && pid != expected {
                let detail = format!("the host is at {pid:?}, this stage at {expected:?}");
                (context.violations).report(transaction.breaks(rules::TOGGLE, detail));
            }
        };
        let response = match (transaction.token, mem::take(&mut self.stage)) {
            (Token::Setup(bytes), _) => {
                let request = Request::from_bytes(bytes);
                self.toggle = Pid::Data1;
                if request.reads() {
                    return Outcome::Execute(request, Vec::new());
                }
                self.stage = Stage::Writing(request, Vec::new());
                Response::Ack
            }
            (_, Stage::Stalled) => {
                self.stall();
                Response::Stall
            }
            (Token::Ping, stage) => {
                self.stage = stage;
                Response::Ack
            }
            (Token::In(pid), Stage::Reading(mut packets)) if !packets.is_empty() => {
                check(pid, self.advance());
                let packet = packets.pop_front().unwrap_or_default();
                self.stage = Stage::Reading(packets);
                Response::Data(pid, packet)
            }
            (Token::Out(pid, []), Stage::Reading(_)) => {
                check(pid, Pid::Data1);
                Response::Ack
            }
            (Token::Out(pid, packet), Stage::Writing(request, mut data))
                if !packet.is_empty() && packet.len() == self.next_length(request, &data) =>
            {
                check(pid, self.advance());
                data.extend(packet);
                self.stage = Stage::Writing(request, data);
                Response::Ack
            }
            (token @ (Token::In(pid) | Token::Out(pid, [])), Stage::Writing(request, data))
                if self.next_length(request, &data) == 0
                    && (super_speed || token == Token::In(pid)) =>
            {
                check(pid, Pid::Data1);
                return Outcome::Execute(request, data);
            }
            (token, stage) => {
                let detail = format!("{} {}", describe(token), self.expectation(&stage));
                (context.violations).report(transaction.breaks(rules::CONTROL_STAGES, detail));
                self.stall();
                Response::Stall
            }
        };
        Outcome::Answer(response)
    }

    /// Answers the token that led to [`Outcome::Execute`]. No result means a protocol stall.
    pub(crate) fn finish(
        &mut self,
        token: Token<'_>,
        request: Request,
        result: Option<Vec<u8>>,
    ) -> Response {
        self.stage = match &result {
            None => Stage::Stalled,
            Some(data) if request.reads() => Stage::Reading(self.packets(request, data)),
            Some(_) => Stage::Idle,
        };
        match (token, result) {
            (Token::Setup(_), _) => Response::Ack,
            (_, None) => Response::Stall,
            (Token::In(pid), _) => Response::Data(pid, Vec::new()),
            _ => Response::Ack,
        }
    }

    fn packets(&self, request: Request, data: &[u8]) -> VecDeque<Vec<u8>> {
        let wanted = usize::from(request.length);
        let data = &data[..data.len().min(wanted)];
        let mut packets: VecDeque<_> = data.chunks(self.max_packet).map(Vec::from).collect();
        if data.len() < wanted && data.len() % self.max_packet == 0 {
            packets.push_back(Vec::new());
        }
        packets
    }

    fn next_length(&self, request: Request, written: &[u8]) -> usize {
        (usize::from(request.length) - written.len()).min(self.max_packet)
    }

    fn advance(&mut self) -> Pid {
        let next = self.toggle.next();
        mem::replace(&mut self.toggle, next)
    }

    fn expectation(&self, stage: &Stage) -> String {
        match stage {
            Stage::Idle | Stage::Stalled => "without SETUP".into(),
            Stage::Reading(packets) => format!("with {} packets left to read", packets.len()),
            Stage::Writing(request, data) => match self.next_length(*request, data) {
                0 => format!("where the status IN of {request:x?} is due"),
                length => format!("where an OUT of {length} bytes for {request:x?} is due"),
            },
        }
    }
}

fn describe(token: Token<'_>) -> String {
    match token {
        Token::Out(_, data) => format!("OUT of {} bytes", data.len()),
        _ => "IN".into(),
    }
}
