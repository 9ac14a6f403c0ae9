// SPDX-License-Identifier: GPL-2.0

//! Which split control and bulk endpoints need CLEAR_TT_BUFFER, and which must not get it.

use std::collections::HashMap;

use crate::engine::{Engine, Subject};
use crate::rules;

const SET_ADDRESS: [u8; 2] = [0x00, 5];
const CLEAR_TT_BUFFER: [u8; 2] = [0x23, 8];

/// How an endpoint's latest split transaction stands, unless it ended well.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    InFlight,
    Failed,
    Stalled,
}

/// A device's address, and an endpoint's address that has no direction if it is for control.
pub(crate) type Pipe = (u8, u8);

#[derive(Debug, Default)]
pub(crate) struct TtBuffers(HashMap<Pipe, Standing>);

impl TtBuffers {
    pub(crate) fn note(&mut self, pipe: Pipe, standing: Option<Standing>) {
        match standing {
            // Address 0 passes from device to device.
            Some(standing) if pipe.0 != 0 => self.0.insert(pipe, standing),
            _ => self.0.remove(&pipe),
        };
    }
}

/// A new qTD begins on a split control or bulk endpoint.
pub(crate) fn begin_transfer(engine: &mut Engine<'_>, subject: &Subject, pipe: Pipe) {
    let detail = match engine.tt_buffers.0.remove(&pipe) {
        Some(Standing::InFlight) => "the previous transfer was cancelled between its splits",
        Some(Standing::Failed) => "the previous transfer failed",
        Some(Standing::Stalled) | None => return,
    };
    // The request cannot succeed once the hub has gone.
    if engine.board.bus.locate(subject.device).is_some() {
        let violation = subject.breaks(rules::TT_NOT_CLEARED, detail);
        engine.findings.push(violation);
    }
}

/// A SETUP packet goes out.
pub(crate) fn see_request(engine: &mut Engine<'_>, subject: &Subject, setup: [u8; 8]) {
    let value = u16::from_le_bytes([setup[2], setup[3]]);
    match [setup[0], setup[1]] {
        SET_ADDRESS => (engine.tt_buffers.0).retain(|pipe, _| u16::from(pipe.0) != value),
        CLEAR_TT_BUFFER => {
            let is_control = (value >> 11) & 3 == 0;
            let direction = if is_control { 0 } else { setup[3] & 0x80 };
            let pipe = ((value >> 4) as u8 & 0x7f, (setup[2] & 0x0f) | direction);
            match engine.tt_buffers.0.remove(&pipe) {
                Some(Standing::Stalled) => {
                    let detail = format!("device {} endpoint {:#04x} stalled", pipe.0, pipe.1);
                    let violation = subject.breaks(rules::TT_CLEARED_AFTER_STALL, detail);
                    engine.findings.push(violation);
                }
                Some(_) => engine.counters.tt_buffers_cleared += 1,
                None => {}
            }
        }
        _ => {}
    }
}
