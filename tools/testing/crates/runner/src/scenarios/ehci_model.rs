// SPDX-License-Identifier: GPL-2.0

//! Scenarios on the strict EHCI model.

mod death;
mod faults;

use anyhow::Result;
use ehci_model::{Ehci, Profile as Chip};
use harness::{Hcd, Scenario};
use model_base::Model;
use model_rig::{Excuse, Profile, Rig};

/// What a body needs of the controller.
struct Controller<'a> {
    chip: Chip,
    model: &'a Model<Ehci>,
}

impl Controller<'_> {
    fn counters(&self) -> ehci_model::Counters {
        self.model.with(|machine| machine.controller.counters())
    }
}

type Body = fn(&Rig, &Controller) -> Result<()>;

/// The doorbell of another QH makes the C driver sample an active one again before 2 ms are up.
const EXCUSES: &[Excuse] = &[Excuse {
    rule: ehci_model::rules::ACTIVE_UNLINK,
    source: "drivers/usb/host/ehci-q.c:1374",
}];

fn profile(chip: Chip) -> Profile<Ehci> {
    let profile = Profile::new(Hcd::Ehci, chip.name, move || Ehci::new(chip)).excusing(EXCUSES);
    // A 32-bit controller must have its buffers bounced, and a 64-bit one need not.
    if [Chip::WIDE, Chip::PLAIN].contains(&chip) {
        profile.high_memory()
    } else {
        profile
    }
}

/// A scenario that runs `bodies` in turn. The last may be the `death` of the controller.
fn scenario(chip: Chip, name: &str, bodies: &'static [Body], death: Option<Body>) -> Scenario {
    Scenario::new(format!("ehci-model-{}-{name}", chip.name), move |bench| {
        profile(chip).run(
            bench,
            |machine| match death {
                Some(_) => machine.expect_splat("HC died"),
                None => machine,
            },
            |rig, model| {
                let controller = Controller { chip, model };
                (bodies.iter().chain(&death)).try_for_each(|body| body(rig, &controller))
            },
        )
    })
}

pub fn scenarios() -> Vec<Scenario> {
    const FAULTS: &[Body] = &[
        faults::at_high_speed,
        faults::behind_translator,
        faults::concurrent_cancellations,
        faults::over_current,
        faults::bus_suspend,
    ];

    let mut scenarios = vec![profile(Chip::MANY_PORTS).verdict()];
    for chip in Chip::ALL {
        let profile = profile(chip);
        // Each way to die ends one of the two scenarios that always run.
        let (usual, other): (Body, Body) = match chip {
            Chip::QUIRKY | Chip::PLAIN => (death::all_ones, death::system_error),
            _ => (death::system_error, death::all_ones),
        };
        let always = [Chip::WIDE, Chip::QUIRKY].contains(&chip);
        scenarios.extend([
            profile.speeds().extended_if(chip != Chip::WIDE),
            profile.places().extended(),
            profile.devices().extended_if(chip != Chip::QUIRKY),
            scenario(chip, "faults", FAULTS, Some(usual)).extended_if(!always),
            scenario(chip, "death", &[], Some(other)).extended(),
        ]);
    }
    scenarios
}
