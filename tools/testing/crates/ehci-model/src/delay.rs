// SPDX-License-Identifier: GPL-2.0

//! The time that the controller takes to carry out a register write.

use std::time::Duration;

use model_base::Board;

const MICROFRAMES: u64 = 2;
const WALL_TIME: Duration = Duration::from_millis(1);

/// Ends after two microframes. A driver gives up by its own clock or after so many polls, whether
/// or not the host has let microframes run, so the delay also ends after 1 ms or a few polls.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Delay {
    microframe: u64,
    wall_time: Duration,
    polls: u32,
}

impl Delay {
    pub(crate) fn new(board: &Board, polls: u32) -> Self {
        Self {
            microframe: board.now() + MICROFRAMES,
            wall_time: board.wall_time() + WALL_TIME,
            polls,
        }
    }

    /// Counts a register read.
    pub(crate) fn poll(&mut self) {
        self.polls = self.polls.saturating_sub(1);
    }

    pub(crate) fn is_over(&self, board: &Board) -> bool {
        self.polls == 0 || board.now() >= self.microframe || board.wall_time() >= self.wall_time
    }
}
