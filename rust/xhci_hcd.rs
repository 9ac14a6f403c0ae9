// SPDX-License-Identifier: GPL-2.0

//! A driver for xHCI (USB 3) host controllers.

#![deny(unsafe_code)]

#[allow(
    dead_code,
    unsafe_code,
    reason = "the one unsafe layer, shared with the other driver"
)]
mod hcd;
mod ring;
mod xhci;

use kernel::{
    prelude::*,
    InPlaceModule,
    ModuleMetadata, //
};

use crate::{
    hcd::pci,
    xhci::pci::XhciPci, //
};

module! {
    type: XhciModule,
    name: "xhci_hcd",
    description: "xHCI host controller driver in Rust",
    license: "GPL",
    params: {
        link_quirk: i32 {
            default: 0,
            description: "Set the chain bit in every Link TRB",
        },
    },
}

pci::device_table!(XhciPci);

#[pin_data]
struct XhciModule {
    #[pin]
    _pci: pci::Registration,
}

impl InPlaceModule for XhciModule {
    fn init(module: &'static ThisModule) -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            _pci <- pci::Registration::new::<XhciPci>(Self::NAME, module),
        })
    }
}
