// SPDX-License-Identifier: GPL-2.0

//! Broken rules.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// A driver that repeats a mistake in every microframe must not fill the memory, nor crowd out
/// the other rules.
const KEPT_PER_RULE: usize = 16;

/// The name of a rule, such as `usb-toggle`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Rule(pub &'static str);

impl Rule {
    /// A violation of this rule. `detail` says what was seen and what was expected.
    pub fn broken(self, detail: impl Into<String>) -> Violation {
        Violation {
            rule: self,
            endpoint: None,
            descriptor: None,
            detail: detail.into(),
        }
    }
}

/// One occasion on which the driver broke a rule.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    /// The rule.
    pub rule: Rule,
    /// The endpoint concerned, in the terms of whoever noticed.
    pub endpoint: Option<String>,
    /// The bus address of the TRB, context, queue head or transfer descriptor concerned.
    pub descriptor: Option<u64>,
    /// What was seen and what was expected.
    pub detail: String,
}

impl Violation {
    /// Names the endpoint.
    #[must_use]
    pub fn on_endpoint(mut self, endpoint: impl fmt::Display) -> Self {
        self.endpoint = Some(endpoint.to_string());
        self
    }

    /// Names the descriptor.
    #[must_use]
    pub fn at_descriptor(mut self, address: u64) -> Self {
        self.descriptor = Some(address);
        self
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.rule.0)?;
        if let Some(endpoint) = &self.endpoint {
            write!(f, ", {endpoint}")?;
        }
        if let Some(address) = self.descriptor {
            write!(f, ", descriptor {address:#x}")?;
        }
        write!(f, ": {}", self.detail)
    }
}

/// The violations of one machine. Clones share the list.
#[derive(Clone, Debug, Default)]
pub struct Violations(Arc<Mutex<Vec<Violation>>>);

impl Violations {
    /// Records a violation.
    pub fn report(&self, violation: Violation) {
        let mut list = self.list();
        if list.iter().filter(|v| v.rule == violation.rule).count() < KEPT_PER_RULE {
            list.push(violation);
        }
    }

    /// Removes and returns what has been recorded, oldest first.
    pub fn take(&self) -> Vec<Violation> {
        std::mem::take(&mut self.list())
    }

    /// Like [`take`](Self::take), but returns only the rules.
    pub fn take_rules(&self) -> Vec<Rule> {
        self.take().iter().map(|violation| violation.rule).collect()
    }

    fn list(&self) -> MutexGuard<'_, Vec<Violation>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
