// SPDX-License-Identifier: GPL-2.0

//! Where chips depart from the specification.

use kernel::bitfield;

use crate::hcd::pci::Identity;

bitfield! {
    pub(super) struct Quirks(u32) {
        /// Every Link TRB needs its chain bit set.
        0:0 chain_links => bool;
        /// A register access within 1 ms of a reset can hang the machine.
        1:1 pause_after_reset => bool;
        /// Claims 64 address bits, and drives 32.
        2:2 dma_32_bits => bool;
        /// Claims 64 address bits, and drives 36.
        3:3 dma_36_bits => bool;
        /// Reads past the end of a segment, and later uses what it found there.
        4:4 reads_past_segments => bool;
        /// Retrying a transaction without resetting the endpoint's state breaks it.
        5:5 no_soft_retry => bool;
        /// Offers MSI, and never sends one.
        6:6 no_messages => bool;
    }
}

const AMD: u16 = 0x1022;
const ASMEDIA: u16 = 0x1b21;
const ETRON: u16 = 0x1b6f;
const FRESCO: u16 = 0x1b73;
const INTEL: u16 = 0x8086;
const VIA: u16 = 0x1106;
const ZHAOXIN: u16 = 0x1d17;

/// A vendor, its devices or none for all of them, and what they need.
const PCI_TABLE: &[(u16, &[u16], u32)] = &[
    (AMD, &[0x43b9, 0x43bb], Quirks::NO_SOFT_RETRY_MASK),
    (
        ASMEDIA,
        &[0x1142, 0x1242, 0x2142, 0x3242],
        Quirks::DMA_32_BITS_MASK,
    ),
    (ETRON, &[0x7023, 0x7052], Quirks::NO_SOFT_RETRY_MASK),
    (FRESCO, &[0x1000, 0x1400], Quirks::NO_MESSAGES_MASK),
    (INTEL, &[], Quirks::PAUSE_AFTER_RESET_MASK),
    (
        VIA,
        &[0x3483],
        Quirks::READS_PAST_SEGMENTS_MASK | Quirks::DMA_36_BITS_MASK,
    ),
    (ZHAOXIN, &[0x9202, 0x9203], Quirks::READS_PAST_SEGMENTS_MASK),
];

impl Quirks {
    pub(super) fn of_pci(chip: Identity) -> Self {
        let rows = PCI_TABLE.iter().filter(|(vendor, devices, _)| {
            *vendor == chip.vendor && (devices.is_empty() || devices.contains(&chip.device))
        });
        Self::from_raw(rows.fold(0, |all, (_, _, quirks)| all | quirks))
    }

    pub(super) fn address_bits(self, claims_64: bool) -> u32 {
        if !claims_64 || self.dma_32_bits() {
            32
        } else if self.dma_36_bits() {
            36
        } else {
            64
        }
    }
}

#[cfg(kunit)]
#[kernel::prelude::kunit_tests(usb_xhci_quirks)]
mod tests {
    use super::*;

    #[test]
    fn match_by_vendor_and_device() {
        let of = |vendor, device| {
            Quirks::of_pci(Identity {
                vendor,
                device,
                revision: 0,
            })
        };
        assert!(of(0x8086, 0x1234).pause_after_reset());
        assert_eq!(of(0x1b21, 0x2142).address_bits(true), 32);
        assert_eq!(of(0x1106, 0x3483).address_bits(true), 36);
        assert_eq!(of(0x1106, 0x3483).address_bits(false), 32);
        assert_eq!(of(0x1b21, 0x3483), Quirks::from_raw(0));
    }
}
