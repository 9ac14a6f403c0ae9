// SPDX-License-Identifier: GPL-2.0

//! A transaction translator's buffers for control and bulk transactions.
//!
//! The device sees a transaction only when the complete-split collects it. One that the host
//! abandons has thus not happened, and the toggles stay comparable. One that fails keeps its
//! buffer, and each further complete-split tries it again.

use model_base::usb::{Context, Pid, Port, Response, Split, Token, Transaction, TransferType};

use crate::rules;

/// The fewest buffers that USB allows a translator.
const BUFFERS: usize = 2;

/// The token of a start-split, kept for its complete-split.
pub(super) enum HeldToken {
    Setup([u8; 8]),
    Out(Pid, Vec<u8>),
    In(Pid),
}

impl HeldToken {
    pub(super) fn new(token: Token<'_>) -> Self {
        match token {
            Token::Setup(bytes) => Self::Setup(bytes),
            Token::Out(pid, data) => Self::Out(pid, data.to_vec()),
            Token::In(pid) => Self::In(pid),
            Token::Ping => unreachable!("a controller sent PING in a split transaction"),
        }
    }

    /// Runs the transaction on the full-speed side.
    pub(super) fn run(&self, like: &Transaction<'_>, port: &mut Port, cx: &Context) -> Response {
        let token = match self {
            Self::Setup(bytes) => Token::Setup(*bytes),
            Self::Out(pid, data) => Token::Out(*pid, data),
            Self::In(pid) => Token::In(*pid),
        };
        port.transact(&Transaction { token, ..*like }, cx)
    }
}

/// An endpoint, as `wValue` of CLEAR_TT_BUFFER encodes it.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Key(u16);

impl Key {
    const TYPE_SHIFT: u16 = 11;
    const IN: u16 = 1 << 15;

    /// Both directions of a control endpoint share a buffer.
    fn new(value: u16) -> Self {
        let is_control = (value >> Self::TYPE_SHIFT) & 3 == TransferType::Control as u16;
        Self(if is_control { value & !Self::IN } else { value })
    }

    fn of(transaction: &Transaction<'_>) -> Self {
        let is_in = matches!(transaction.token, Token::In(_));
        Self::new(
            u16::from(transaction.endpoint)
                | (u16::from(transaction.address) << 4)
                | ((transaction.kind as u16) << Self::TYPE_SHIFT)
                | if is_in { Self::IN } else { 0 },
        )
    }
}

struct Buffer {
    key: Key,
    port: u8,
    token: HeldToken,
    started: u64,
}

#[derive(Default)]
pub(super) struct Buffers(Vec<Buffer>);

impl Buffers {
    pub(super) fn start(&mut self, split: &Split, of: &Transaction<'_>, cx: &Context) -> Response {
        self.expect_free(of, cx);
        if self.0.len() >= BUFFERS {
            return Response::Nak;
        }
        self.occupy(split.port, of, split.microframe);
        Response::Ack
    }

    pub(super) fn complete(
        &mut self,
        split: &Split,
        transaction: &Transaction<'_>,
        port: &mut Port,
        context: &Context,
    ) -> Response {
        let Some(index) = self.position(Key::of(transaction)) else {
            // The buffers of a port go when it is disabled, which the host may not know yet.
            if !port.is_enabled() {
                return Response::Silence;
            }
            let violation = transaction.breaks(rules::COMPLETE_WITHOUT_START, "no buffer matches");
            context.violations.report(violation);
            return Response::Stall;
        };
        if split.microframe == self.0[index].started {
            return Response::Nyet;
        }
        let response = self.0[index].token.run(transaction, port, context);
        if !matches!(response, Response::Corrupt | Response::Silence) {
            self.0.remove(index);
        }
        response
    }

    /// Reports and frees a buffer that is still busy with this endpoint. A real translator would
    /// answer with the old transaction's result.
    pub(super) fn expect_free(&mut self, transaction: &Transaction<'_>, context: &Context) {
        if let Some(index) = self.position(Key::of(transaction)) {
            self.0.remove(index);
            let detail = "the translator still holds an earlier transaction";
            (context.violations).report(transaction.breaks(rules::STALE_BUFFER, detail));
        }
    }

    pub(super) fn occupy(&mut self, port: u8, transaction: &Transaction<'_>, started: u64) {
        let key = Key::of(transaction);
        self.0.retain(|buffer| buffer.key != key);
        self.0.push(Buffer {
            key,
            port,
            token: HeldToken::new(transaction.token),
            started,
        });
    }

    /// CLEAR_TT_BUFFER.
    pub(super) fn clear(&mut self, value: u16) {
        self.0.retain(|buffer| buffer.key != Key::new(value));
    }

    pub(super) fn forget_port(&mut self, port: u8) {
        self.0.retain(|buffer| buffer.port != port);
    }

    fn position(&self, key: Key) -> Option<usize> {
        self.0.iter().position(|buffer| buffer.key == key)
    }
}
