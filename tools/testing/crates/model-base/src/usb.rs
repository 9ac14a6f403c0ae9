// SPDX-License-Identifier: GPL-2.0

//! USB at the level of packets: what passes between a controller, hubs and devices.

mod bus;
mod device;
mod packet;
mod port;

pub use bus::{Bus, Location, TranslatorPort};
pub use device::{Context, Device, Endpoint, Hub, Translator};
pub use packet::{
    Pid, Response, Speed, Split, SplitPart, SplitPhase, Token, Transaction, TransferType,
};
pub use port::{Injection, PacketFault, Port, PortKind};
