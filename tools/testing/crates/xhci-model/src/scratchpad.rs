// SPDX-License-Identifier: GPL-2.0

//! The pages that the driver lends to the controller.

use std::collections::BTreeSet;

use model_base::Board;

use crate::Profile;
use crate::chip::{Fallible, Fatal};
use crate::rules::{Suspect, require};

/// The dwords that the controller has marked: the first and the last of each buffer.
#[derive(Default)]
pub(crate) struct Scratchpads(Vec<u64>);

fn mark(address: u64) -> u32 {
    address as u32 ^ 0x5c7a_7c4d
}

impl Scratchpads {
    /// Takes the buffers that entry 0 of the DCBAA lists, and writes to them.
    pub fn claim(board: &Board, dcbaa: u64, profile: &Profile) -> Fallible<Self> {
        if profile.scratchpads == 0 {
            return Ok(Self::default());
        }
        let suspect = Suspect::new(board).at(dcbaa);
        let table = board.dma.read_u64(dcbaa)?;
        if !require!(
            suspect,
            Scratchpad,
            table != 0 && table % 64 == 0,
            "the table is at {table:#x}"
        ) {
            return Err(Fatal::HostSystemError);
        }
        let mut buffers = BTreeSet::new();
        for index in 0..u64::from(profile.scratchpads) {
            let buffer = board.dma.read_u64(table + 8 * index)?;
            if !require!(
                suspect.at(table),
                Scratchpad,
                buffer != 0 && buffer % profile.page_bytes == 0 && buffers.insert(buffer),
                "buffer {index} of {} is at {buffer:#x}",
                profile.scratchpads
            ) {
                return Err(Fatal::HostSystemError);
            }
        }
        let ends = |buffer| [buffer, buffer + (profile.page_bytes - 4)];
        let marked: Vec<_> = buffers.into_iter().flat_map(ends).collect();
        for &address in &marked {
            board.dma.write_u32(address, mark(address))?;
        }
        Ok(Self(marked))
    }

    pub fn verify(&self, board: &Board) -> Fallible {
        for &address in &self.0 {
            let found = board.dma.read_u32(address)?;
            require!(
                Suspect::new(board).at(address),
                ScratchpadEdited,
                found == mark(address),
                "the controller's data has become {found:#x}"
            );
        }
        Ok(())
    }
}
