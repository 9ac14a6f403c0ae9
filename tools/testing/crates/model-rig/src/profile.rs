// SPDX-License-Identifier: GPL-2.0

//! Starting and stopping a model around a guest, and turning its violations into a verdict.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;

use anyhow::Result;
use harness::{Alarm, Bench, Driver, Guest, Hcd, Machine, Scenario};
use model_base::{Controller, Handle, Model, Rule};
use serde_json::json;

use crate::{Rig, testusb};

/// A rule that the kernel's C driver is known to break. Our drivers have no excuses.
#[derive(Clone, Copy, Debug)]
pub struct Excuse {
    pub rule: Rule,
    /// The place in the C source that explains it.
    pub source: &'static str,
}

/// One configuration of a controller model, and of the machine around it.
pub struct Profile<C> {
    pub(crate) name: String,
    pub(crate) hcd: Hcd,
    controller: Arc<dyn Fn() -> C + Send + Sync>,
    pub(crate) high_memory: bool,
    pub(crate) streams: bool,
    pub(crate) port_gaps: Vec<u8>,
    excuses: Vec<Excuse>,
}

impl<C> Clone for Profile<C> {
    fn clone(&self) -> Self {
        Self {
            name: self.name.clone(),
            controller: self.controller.clone(),
            port_gaps: self.port_gaps.clone(),
            excuses: self.excuses.clone(),
            ..*self
        }
    }
}

impl<C: Controller> Profile<C> {
    /// The names of its scenarios begin with `xhci-model-NAME-` or `ehci-model-NAME-`.
    pub fn new(hcd: Hcd, name: &str, controller: impl Fn() -> C + Send + Sync + 'static) -> Self {
        Self {
            name: format!("{}-model-{name}", hcd.name()),
            hcd,
            controller: Arc::new(controller),
            high_memory: false,
            streams: false,
            port_gaps: Vec::new(),
            excuses: Vec::new(),
        }
    }

    /// Puts most of the guest's RAM above 4 GiB.
    #[must_use]
    pub fn high_memory(mut self) -> Self {
        self.high_memory = true;
        self
    }

    /// Says whether the controller has bulk streams.
    #[must_use]
    pub fn streams(self, streams: bool) -> Self {
        Self { streams, ..self }
    }

    /// Names the root port numbers that belong to no protocol, and that a driver thus skips.
    #[must_use]
    pub fn port_gaps(mut self, ports: impl IntoIterator<Item = u8>) -> Self {
        self.port_gaps.extend(ports);
        self
    }

    /// Lets the C driver break these rules.
    #[must_use]
    pub fn excusing(mut self, excuses: &[Excuse]) -> Self {
        self.excuses.extend(excuses);
        self
    }

    /// A scenario that runs `body` on this profile.
    pub fn scenario(
        &self,
        name: &str,
        body: impl Fn(&Rig) -> Result<()> + Send + Sync + 'static,
    ) -> Scenario {
        let profile = self.clone();
        Scenario::new(format!("{}-{name}", self.name), move |bench| {
            profile.run(bench, |machine| machine, |rig, _| body(rig))
        })
    }

    /// Boots a guest on a fresh model, loads the driver and runs `body`. `adjust` can change the
    /// machine first. A violation fails the scenario at once, from the loading of the driver to
    /// its unloading: what the firmware did before does not count.
    pub fn run<'a>(
        &self,
        bench: &'a Bench,
        adjust: impl FnOnce(Machine<'a>) -> Machine<'a>,
        body: impl FnOnce(&Rig, &Model<C>) -> Result<()>,
    ) -> Result<()> {
        let socket = bench.scratch("model");
        let controller = (self.controller)();
        let dma_bits = controller.function().dma_bits;
        let model = Model::serve(controller, &socket)?;
        let device = json!({
            "driver": "vfio-user-pci",
            "socket": { "type": "unix", "path": socket },
            // On PCI, a DMA read never overtakes an earlier register write.
            "x-no-posted-writes": true,
        });
        let mut machine = (bench.machine().driver(self.hcd).defer_drivers())
            .shared_memory()
            .device(device.to_string())
            .module("usbtest", "")
            .program(testusb::build(bench)?);
        if self.high_memory {
            machine = machine.high_memory();
        }

        let judge = Judge {
            model: model.handle(),
            alarm: bench.alarm(),
            excuses: match bench.driver() {
                Driver::C => &self.excuses,
                Driver::Rust => &[],
            },
        };
        let result = thread::scope(|scope| {
            let (running, ended) = mpsc::channel::<()>();
            let result = adjust(machine).run(|guest| {
                judge.model.take_violations();
                scope.spawn(move || judge.watch(&ended));
                self.load_driver(guest)?;
                body(
                    &Rig::new(bench, guest, self, model.handle(), dma_bits),
                    &model,
                )
            });
            drop(running);
            result
        });
        model.stop()?;
        bench.alarm().check()?;
        result
    }

    fn load_driver(&self, guest: &Guest) -> Result<()> {
        // Hubs would suspend whenever they are empty. A scenario that wants that turns it on.
        guest.write("/sys/module/usbcore/parameters/autosuspend", "-1")?;
        guest.load_driver(self.hcd)
    }
}

struct Judge<'a> {
    model: Handle,
    alarm: Alarm,
    excuses: &'a [Excuse],
}

impl Judge<'_> {
    /// Raises the alarm for violations, until the sender of `ended` is dropped.
    fn watch(&self, ended: &mpsc::Receiver<()>) {
        loop {
            let running = ended.recv_timeout(Alarm::TICK) == Err(RecvTimeoutError::Timeout);
            let violations: Vec<_> = (self.model.take_violations().iter())
                .filter(|violation| self.excuses.iter().all(|e| e.rule != violation.rule))
                .map(ToString::to_string)
                .collect();
            if !violations.is_empty() {
                (self.alarm).raise(format!("violation: {}", violations.join("\nthen: ")));
            }
            if self.model.has_panicked() {
                self.alarm.raise("the model panicked");
            }
            if !running {
                return;
            }
        }
    }
}
