// SPDX-License-Identifier: GPL-2.0

//! A named test, and what it is given to work with.

use std::fs::File;
use std::io::Write;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use tempfile::TempDir;

use crate::alarm::Alarm;
use crate::machine::Machine;
use crate::settings::{Driver, KernelKind, Settings};
use crate::workshop::Workshop;

type Body = dyn Fn(&Bench) -> Result<()> + Send + Sync;

pub struct Scenario {
    name: String,
    extended: bool,
    needs_debug_kernel: bool,
    body: Box<Body>,
}

impl Scenario {
    pub fn new(
        name: impl Into<String>,
        body: impl Fn(&Bench) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self {
            name: name.into(),
            extended: false,
            needs_debug_kernel: false,
            body: Box::new(body),
        }
    }

    /// Leaves the scenario to `make test-all`, unless it is asked for by its full name.
    pub fn extended(self) -> Self {
        self.extended_if(true)
    }

    pub fn extended_if(self, extended: bool) -> Self {
        Self { extended, ..self }
    }

    /// Leaves the scenario out of runs on the stock kernel.
    pub fn needs_debug_kernel(self) -> Self {
        Self {
            needs_debug_kernel: true,
            ..self
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn is_extended(&self) -> bool {
        self.extended
    }

    pub fn runs_on(&self, kernel: KernelKind) -> bool {
        kernel == KernelKind::Debug || !self.needs_debug_kernel
    }

    pub fn run(&self, workshop: &Workshop) -> Result<()> {
        let log = workshop.log(&self.name);
        File::create(&log)?;
        let bench = Bench::new(workshop, File::options().append(true).open(log)?)?;
        let verdict = bench.judge(&self.body);
        if let Err(error) = &verdict {
            bench.note(&format!("FAILED: {error:#}"));
        }
        verdict
    }
}

/// One scenario's surroundings.
pub struct Bench<'a> {
    pub(crate) workshop: &'a Workshop,
    pub(crate) log: File,
    scratch: TempDir,
    alarm: Alarm,
}

impl<'a> Bench<'a> {
    fn new(workshop: &'a Workshop, log: File) -> Result<Self> {
        Ok(Self {
            workshop,
            log,
            scratch: TempDir::new()?,
            alarm: Alarm::default(),
        })
    }

    fn judge(&self, body: impl FnOnce(&Bench) -> Result<()>) -> Result<()> {
        let result = panic::catch_unwind(AssertUnwindSafe(|| body(self)));
        self.alarm.check()?;
        result.unwrap_or_else(|_| Err(anyhow!("the scenario panicked")))
    }

    /// Runs `body` as a scenario of its own and returns its verdict, to test that it fails.
    pub fn rehearse(&self, body: impl FnOnce(&Bench) -> Result<()>) -> Result<()> {
        Bench::new(self.workshop, self.log.try_clone()?)?.judge(body)
    }

    /// Starts to describe a guest.
    pub fn machine(&self) -> Machine<'_> {
        Machine::new(self)
    }

    pub fn driver(&self) -> Driver {
        self.workshop.driver
    }

    pub fn kernel(&self) -> KernelKind {
        self.workshop.kernel.kind
    }

    pub fn settings(&self) -> &Settings {
        &self.workshop.settings
    }

    /// With this, anything outside the guest can fail the scenario.
    pub fn alarm(&self) -> Alarm {
        self.alarm.clone()
    }

    /// A path that is short enough for a socket, and is removed when the scenario ends.
    pub fn scratch(&self, name: impl AsRef<Path>) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Adds a line to the console log.
    pub fn note(&self, text: &str) {
        if let Err(error) = (&self.log).write_all(format!("# {text}\n").as_bytes()) {
            self.alarm.raise(format!("cannot write the log: {error}"));
        }
    }
}
