// SPDX-License-Identifier: GPL-2.0

//! What the user chooses through the environment, or on `make`'s command line.

use std::env;
use std::fmt;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::thread;

use anyhow::{Context, Result};

/// A setting with a fixed list of values.
trait Choice: Copy + fmt::Display + 'static {
    const VARIABLE: &str;
    const ALL: &[Self];

    fn parse(text: &str) -> Result<Self> {
        let found = Self::ALL.iter().find(|value| value.to_string() == text);
        found.copied().with_context(|| {
            let names: Vec<_> = Self::ALL.iter().map(Self::to_string).collect();
            let names = names.join(" or ");
            format!("{} must be {names}, not `{text}`", Self::VARIABLE)
        })
    }

    fn from_environment() -> Result<Option<Self>> {
        let text = variable(Self::VARIABLE);
        text.map(|text| Self::parse(&text)).transpose()
    }
}

macro_rules! choice {
    ($(#[$doc:meta])* $name:ident, $variable:literal, $($value:ident = $text:literal),+) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $($value),+
        }

        impl Choice for $name {
            const VARIABLE: &str = $variable;
            const ALL: &[Self] = &[$(Self::$value),+];
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self {
                    $(Self::$value => $text),+
                })
            }
        }
    };
}

choice! {
    /// Whose host drivers a guest loads: ours, or the kernel's.
    Driver, "DRIVER", Rust = "rust", C = "c"
}

choice! {
    /// Debian's kernel, or the one that `.config.fragment` describes.
    KernelKind, "KERNEL", Stock = "stock", Debug = "debug"
}

choice! {
    /// How QEMU runs the guest's code.
    Accelerator, "ACCEL", Kvm = "kvm", Tcg = "tcg"
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn folder(name: &str) -> Result<PathBuf> {
    let path = variable(name).map(PathBuf::from);
    path.with_context(|| format!("{name} is not set: use make, or tools/env/cargo"))
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub driver: Option<Driver>,
    pub kernel: Option<KernelKind>,
    pub accelerator: Option<Accelerator>,
    /// The name of a scenario, or the start of several names.
    pub scenario: Option<String>,
    /// How many guests run at once.
    pub jobs: NonZeroUsize,
    /// More words for the guest kernel's command line.
    pub append: Option<String>,
    /// The checkout.
    pub project: PathBuf,
    /// The checkout's own folder in the cache.
    pub output: PathBuf,
}

impl Settings {
    pub fn from_environment() -> Result<Self> {
        Ok(Self {
            driver: Driver::from_environment()?,
            kernel: KernelKind::from_environment()?,
            accelerator: Accelerator::from_environment()?,
            scenario: variable("SCENARIO"),
            jobs: match variable("JOBS") {
                Some(text) => text
                    .parse()
                    .ok()
                    .with_context(|| format!("JOBS must be a number above 0, not `{text}`"))?,
                None => thread::available_parallelism()?,
            },
            append: variable("APPEND"),
            project: folder("USB_HCD_PROJECT")?,
            output: folder("USB_HCD_OUTPUT")?,
        })
    }

    /// The path of a script in `tools/env`.
    pub fn script(&self, name: &str) -> PathBuf {
        self.project.join("tools/env").join(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_choice_lists_the_good_ones() {
        assert_eq!(Driver::parse("c").unwrap(), Driver::C);
        assert_eq!(
            Driver::parse("go").unwrap_err().to_string(),
            "DRIVER must be rust or c, not `go`"
        );
    }
}
