// SPDX-License-Identifier: GPL-2.0

//! The host drivers under test, and the modules that make each up.

use crate::settings::Driver;

/// A kind of host controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hcd {
    Xhci,
    Ehci,
}

impl Hcd {
    pub const ALL: [Self; 2] = [Self::Xhci, Self::Ehci];

    /// For the names of scenarios.
    pub fn name(self) -> &'static str {
        match self {
            Self::Xhci => "xhci",
            Self::Ehci => "ehci",
        }
    }

    /// The module that takes the parameters. Ours has the same name as the kernel's.
    pub fn module(self) -> &'static str {
        match self {
            Self::Xhci => "xhci_hcd",
            Self::Ehci => "ehci_hcd",
        }
    }

    /// The name under `/sys/bus/pci/drivers`, which is also the same for both.
    pub fn pci_driver(self) -> &'static str {
        match self {
            Self::Xhci => "xhci_hcd",
            Self::Ehci => "ehci-pci",
        }
    }

    /// The module that registers the PCI driver.
    pub(crate) fn pci_module(self, driver: Driver) -> &'static str {
        match (driver, self) {
            (Driver::Rust, _) => self.module(),
            (Driver::C, Self::Xhci) => "xhci_pci",
            (Driver::C, Self::Ehci) => "ehci_pci",
        }
    }

    /// All of the driver's modules, in the order in which they load.
    pub(crate) fn modules(self, driver: Driver) -> Vec<&'static str> {
        let mut modules = vec![self.module(), self.pci_module(driver)];
        modules.dedup();
        modules
    }
}
