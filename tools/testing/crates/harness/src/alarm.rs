// SPDX-License-Identifier: GPL-2.0

//! Failing a scenario from any thread.

use std::fmt::Display;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Error, Result, anyhow, bail};

/// Fails its scenario once raised, and ends whatever wait the scenario is in.
#[derive(Clone, Debug, Default)]
pub struct Alarm(Arc<OnceLock<String>>);

impl Alarm {
    /// How long one attempt of [`Self::wait`] should block.
    pub const TICK: Duration = Duration::from_millis(20);

    /// The first reason is the one that is reported, since the later ones tend to follow from it.
    pub fn raise(&self, reason: impl Display) {
        self.0.get_or_init(|| reason.to_string());
    }

    pub fn check(&self) -> Result<()> {
        match self.0.get() {
            Some(reason) => bail!("{reason}"),
            None => Ok(()),
        }
    }

    /// Raises the alarm and returns the error, so that ignoring the error cannot hide it.
    pub(crate) fn fail(&self, reason: String) -> Error {
        self.raise(&reason);
        anyhow!(reason)
    }

    /// Repeats `attempt`, which should block for a [`Self::TICK`], until it gives a value.
    pub fn wait<T>(
        &self,
        what: impl Display,
        limit: Duration,
        mut attempt: impl FnMut() -> Result<Option<T>>,
    ) -> Result<T> {
        let start = Instant::now();
        loop {
            self.check()?;
            if let Some(value) = attempt()? {
                return Ok(value);
            }
            if start.elapsed() > limit {
                return Err(self.fail(format!("gave up after {limit:?} of waiting for {what}")));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_reason_ends_a_wait() {
        let alarm = Alarm::default();
        let result = alarm.wait("nothing", Duration::MAX, || {
            alarm.raise("first");
            alarm.raise("second");
            Ok(None::<()>)
        });
        assert_eq!(result.unwrap_err().to_string(), "first");
    }

    #[test]
    fn a_time_out_stays_raised() {
        let alarm = Alarm::default();
        let result = alarm.wait("a reply", Duration::ZERO, || Ok(None::<()>));
        assert!(result.is_err());
        assert!(alarm.check().unwrap_err().to_string().contains("a reply"));
    }
}
