// SPDX-License-Identifier: GPL-2.0

//! A strict model of an xHCI controller.
//!
//! [`Xhci`] behaves as the chip that its [`Profile`] describes, reports each [`Rule`] that a driver
//! breaks, and goes wrong on request: see [`model_base::Fault`] and [`Mishap`].

mod capabilities;
mod chip;
mod command_ring;
mod commands;
mod context;
mod context_checks;
mod controller;
mod endpoint;
mod events;
mod isoch;
mod mishap;
mod port;
mod profile;
mod registers;
mod ring;
mod rules;
mod scratchpad;
mod slot;
mod td;
mod td_checks;
mod transfer;
mod trb;

pub use controller::Xhci;
pub use mishap::{LinkError, Mishap};
pub use profile::{PortRange, Profile, ShortPackets, Signalling};
pub use rules::Rule;
pub use trb::{Command, Completion};
