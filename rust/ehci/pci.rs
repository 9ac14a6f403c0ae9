// SPDX-License-Identifier: GPL-2.0

//! EHCI controllers on PCI.

use kernel::prelude::*;

use super::{
    Ehci,
    Traits, //
};
use crate::hcd::{
    pci::{
        Function,
        PciDriver, //
    },
    Controller,
    Glue,
    Resources, //
};

/// The serial bus release number, in configuration space.
const SBRN: u8 = 0x60;

const AMD: u16 = 0x1022;
const INTEL: u16 = 0x8086;
const NEC: u16 = 0x1033;

pub(crate) struct EhciPci(Function);

impl Glue for EhciPci {
    fn cut_off_dma(&self) {
        self.0.cut_off_dma();
    }
}

impl PciDriver for EhciPci {
    type Driver = Ehci;

    const NAME: &'static CStr = c"ehci-pci";
    const CLASS: u32 = 0x0c_03_20;

    fn probe(function: Function, resources: Resources<'_>) -> Result<Controller<Ehci>> {
        let traits = Traits {
            release: function.read_config(SBRN)?,
            // VIA's chips are known to. Only these vendors' are known not to.
            loses_interrupts: ![AMD, INTEL, NEC].contains(&function.identity().vendor),
        };
        Ehci::probe(resources, traits, KBox::new(Self(function), GFP_KERNEL)?)
    }
}
