// SPDX-License-Identifier: GPL-2.0

//! Scenarios on the strict xHCI model.

use harness::{Hcd, Scenario};
use xhci_model::Xhci;

type Profile = model_rig::Profile<Xhci>;

fn on(chip: xhci_model::Profile) -> Profile {
    let gaps: Vec<_> = (1..=chip.port_count())
        .filter(|&port| chip.protocol_of(port).is_none())
        .collect();
    let streams = chip.stream_array_log2 != 0;
    Profile::new(Hcd::Xhci, chip.name, move || Xhci::new(chip.clone()))
        .streams(streams)
        .port_gaps(gaps)
}

pub fn scenarios() -> Vec<Scenario> {
    let [modern, classic, minimal, awkward] = xhci_model::Profile::all().map(on);
    // With 32-bit DMA, memory above 4 GiB shows whether the driver sets its masks.
    let (modern, minimal) = (modern.high_memory(), minimal.high_memory());
    let mut all = vec![
        modern.speeds(),
        modern.devices(),
        modern.places().extended(),
    ];
    for profile in [classic, minimal, awkward] {
        all.extend([profile.speeds(), profile.devices()].map(Scenario::extended));
    }
    all
}
