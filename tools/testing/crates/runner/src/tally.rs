// SPDX-License-Identifier: GPL-2.0

//! Counting results.

use std::fmt;

#[derive(Default)]
pub struct Tally {
    passed: usize,
    failed: usize,
    /// To repeat at the end, when the details have scrolled away.
    culprits: Vec<String>,
}

impl Tally {
    pub fn pass(&mut self, tests: usize) {
        self.passed += tests;
    }

    pub fn fail(&mut self, culprit: String, tests: usize) {
        self.failed += tests;
        self.culprits.push(culprit);
    }

    pub fn all_passed(&self) -> bool {
        self.culprits.is_empty()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f)?;
        for culprit in &self.culprits {
            writeln!(f, "Failed: {culprit}")?;
        }
        write!(f, "{} passed, {} failed", self.passed, self.failed)
    }
}
