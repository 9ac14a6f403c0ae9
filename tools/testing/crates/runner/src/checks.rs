// SPDX-License-Identifier: GPL-2.0

//! The parts of the suite that other programs run: lint, host tests, the build and KUnit.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use harness::Settings;

use crate::tally::Tally;

#[derive(Debug, Default, PartialEq, Eq)]
struct Counts {
    passed: usize,
    failed: usize,
}

struct Check {
    title: &'static str,
    script: &'static str,
    arguments: &'static [&'static str],
    /// Finds the counts in the script's output.
    count: fn(&str) -> Counts,
}

const CHECKS: [Check; 4] = [
    Check {
        title: "Lint",
        script: "lint",
        arguments: &[],
        count: |_| Counts {
            passed: 1,
            failed: 0,
        },
    },
    Check {
        title: "Host tests",
        script: "cargo",
        arguments: &["test", "--workspace", "--no-fail-fast", "--quiet"],
        count: count_cargo,
    },
    Check {
        title: "Building and running on the stock kernel",
        script: "check-build",
        arguments: &[],
        count: count_cargo,
    },
    Check {
        title: "KUnit",
        script: "kunit",
        arguments: &[],
        count: count_kunit,
    },
];

/// Each pair of neighbouring words in the lines that contain `mark`.
fn word_pairs<'a>(output: &'a str, mark: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
    let lines = output.lines().filter(move |line| line.contains(mark));
    lines.flat_map(|line| {
        let words = line.split(|c: char| !c.is_ascii_alphanumeric());
        let words = words.filter(|word| !word.is_empty());
        words.clone().zip(words.skip(1))
    })
}

/// A test that was left out has not passed, so it counts as failed.
fn add_up<'a>(labelled: impl Iterator<Item = (&'a str, &'a str)>) -> Counts {
    let mut counts = Counts::default();
    for (label, number) in labelled {
        let number: usize = number.parse().unwrap_or(0);
        match label {
            "passed" => counts.passed += number,
            "failed" | "crashed" | "errors" | "ignored" | "skipped" => counts.failed += number,
            _ => {}
        }
    }
    counts
}

fn count_cargo(output: &str) -> Counts {
    add_up(word_pairs(output, "test result: ").map(|(number, label)| (label, number)))
}

fn count_kunit(output: &str) -> Counts {
    add_up(word_pairs(output, "Testing complete. "))
}

impl Check {
    /// Shows the script's output as it comes, and returns it with whether the script succeeded.
    fn execute(&self, settings: &Settings) -> Result<(String, bool)> {
        let mut child = Command::new(settings.script(self.script))
            .args(self.arguments)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()?;
        let mut output = String::new();
        for bytes in BufReader::new(child.stdout.take().context("no pipe")?).split(b'\n') {
            let line = format!("{}\n", String::from_utf8_lossy(&bytes?));
            print!("{line}");
            output.push_str(&line);
        }
        Ok((output, child.wait()?.success()))
    }

    /// A script that fails without naming a failed test, or that runs no test, is one failure.
    fn judge(&self, output: &str, succeeded: bool) -> Counts {
        let counts = (self.count)(output);
        if counts.failed > 0 || (succeeded && counts.passed > 0) {
            return counts;
        }
        Counts {
            passed: 0,
            failed: 1,
        }
    }
}

pub fn run(settings: &Settings, tally: &mut Tally) {
    for check in &CHECKS {
        println!("==> {}", check.title);
        let (output, succeeded) = check.execute(settings).unwrap_or_else(|error| {
            println!("cannot run tools/env/{}: {error:#}", check.script);
            Default::default()
        });
        let counts = check.judge(&output, succeeded);
        tally.pass(counts.passed);
        if counts.failed > 0 {
            tally.fail(check.title.into(), counts.failed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judge(script: &str, output: &str, succeeded: bool) -> (usize, usize) {
        let check = CHECKS.iter().find(|check| check.script == script).unwrap();
        let counts = check.judge(output, succeeded);
        (counts.passed, counts.failed)
    }

    #[test]
    fn cargo_results_add_up() {
        let output = "test result: ok. 3 passed; 0 failed; 0 ignored; finished in 0.01s\n\
                      7 passed is only a test's own output\n\
                      test result: FAILED. 10 passed; 2 failed; 1 ignored; 0 measured\n";
        assert_eq!(judge("cargo", output, false), (13, 3));
    }

    #[test]
    fn kunit_results_add_up() {
        let good = "[10:00:00] \x1b[1;32mTesting complete. Ran 9 tests: passed: 9\x1b[0;0m";
        assert_eq!(judge("kunit", good, true), (9, 0));
        let bad = "[10:00:00] Testing complete. Ran 9 tests: passed: 6, failed: 2, crashed: 1";
        assert_eq!(judge("kunit", bad, false), (6, 3));
    }

    #[test]
    fn failing_or_testing_nothing_is_never_a_pass() {
        assert_eq!(judge("lint", "", true), (1, 0));
        assert_eq!(judge("lint", "", false), (0, 1));
        assert_eq!(judge("cargo", "test result: ok. 3 passed;", false), (0, 1));
        assert_eq!(
            judge("kunit", "Testing complete. Ran 0 tests:", true),
            (0, 1)
        );
    }
}
