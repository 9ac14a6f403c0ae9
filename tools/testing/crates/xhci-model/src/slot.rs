// SPDX-License-Identifier: GPL-2.0

//! Device slots, and the input contexts that commands bring for them.

use std::collections::BTreeMap;

use model_base::Board;
use model_base::usb::Speed;

use crate::Profile;
use crate::chip::Fallible;
use crate::context::{EndpointContext, EndpointState, SlotContext, SlotState};
use crate::endpoint::{Endpoint, Path};
use crate::rules::{Suspect, require};

pub(crate) type Slots = BTreeMap<u8, Slot>;

/// An enabled slot.
#[derive(Default)]
pub(crate) struct Slot {
    /// What the controller last wrote to the device context.
    pub context: SlotContext,
    /// The address of the device context, from the first Address Device on.
    pub home: u64,
    /// The enabled endpoints, by Device Context Index.
    pub endpoints: BTreeMap<u8, Endpoint>,
}

impl Path {
    pub fn of(context: &SlotContext) -> Self {
        Self {
            location: context.location(),
            address: context.address(),
            speed: context.speed().unwrap_or(Speed::Full),
            behind_translator: context.tt_slot() != 0,
            interrupter: context.interrupter(),
        }
    }
}

impl Slot {
    pub fn state(&self) -> SlotState {
        self.context.state()
    }

    pub fn enter(&mut self, board: &Board, state: SlotState) -> Fallible {
        self.context.set_state(state);
        Ok(board.dma.write_dwords(self.home, &self.context.0)?)
    }

    pub fn enable_endpoint(
        &mut self,
        board: &Board,
        profile: &Profile,
        id: u8,
        context: EndpointContext,
    ) -> Fallible {
        let home = self.home + u64::from(id) * profile.context_bytes;
        let endpoint = Endpoint::enable(board, context, home, Path::of(&self.context).speed)?;
        self.endpoints.insert(id, endpoint);
        Ok(())
    }

    pub fn disable_endpoints(&mut self, board: &Board, which: impl Fn(u8) -> bool) -> Fallible {
        for (_, endpoint) in self.endpoints.iter_mut().filter(|(id, _)| which(**id)) {
            endpoint.enter(board, EndpointState::Disabled)?;
        }
        self.endpoints.retain(|&id, _| !which(id));
        Ok(())
    }

    /// The periodic bandwidth of the endpoints that `which` selects.
    pub fn bytes_per_frame(&self, which: impl Fn(u8) -> bool) -> u64 {
        let endpoints = self.endpoints.iter().filter(|(id, _)| which(**id));
        endpoints.map(|(_, e)| e.context.bytes_per_frame()).sum()
    }

    /// Checks that the device context is as the controller left it, and where `entry` says.
    pub fn verify(&self, board: &Board, entry: u64) -> Fallible {
        if self.state() == SlotState::Enabled {
            return Ok(());
        }
        let suspect = Suspect::new(board);
        let listed = board.dma.read_u64(entry)?;
        require!(
            suspect.at(entry),
            OutputContextEdited,
            listed == self.home,
            "the DCBAA entry has changed from {:#x} to {listed:#x}",
            self.home
        );
        let endpoints = self.endpoints.values().map(|e| (e.home, e.context.0));
        for (home, written) in endpoints.chain([(self.home, self.context.0)]) {
            let found = board.dma.read_dwords(home)?;
            require!(
                suspect.at(home),
                OutputContextEdited,
                found == written,
                "the context has changed from {written:08x?} to {found:08x?}"
            );
        }
        Ok(())
    }
}

/// Whether `count` contexts at `address` are aligned and within a page.
pub(crate) fn check_context_pointer(
    suspect: &Suspect,
    profile: &Profile,
    address: u64,
    count: u64,
) -> bool {
    let within_page =
        address % profile.page_bytes + count * profile.context_bytes <= profile.page_bytes;
    require!(
        suspect,
        ContextPointer,
        address != 0 && address % 64 == 0 && within_page,
        "{count} contexts of {} bytes at {address:#x}",
        profile.context_bytes
    )
}

/// An input context.
pub(crate) struct Input {
    pub address: u64,
    pub drop_flags: u32,
    pub add_flags: u32,
    pub slot: SlotContext,
    /// The added endpoints, by Device Context Index.
    pub endpoints: BTreeMap<u8, EndpointContext>,
}

impl Input {
    pub const CONTEXTS: u64 = 33;

    pub fn read(board: &Board, profile: &Profile, address: u64) -> Fallible<Self> {
        let [drop_flags, add_flags] = board.dma.read_dwords(address)?;
        let context =
            |id: u8| (board.dma).read_dwords(address + (u64::from(id) + 1) * profile.context_bytes);
        let mut endpoints = BTreeMap::new();
        for id in (1..=crate::context::LAST_ENDPOINT).filter(|id| add_flags & (1 << id) != 0) {
            endpoints.insert(id, EndpointContext(context(id)?));
        }
        Ok(Self {
            address,
            drop_flags,
            add_flags,
            slot: SlotContext(context(0)?),
            endpoints,
        })
    }

    pub fn drops(&self, id: u8) -> bool {
        self.drop_flags & (1 << id) != 0
    }
}
