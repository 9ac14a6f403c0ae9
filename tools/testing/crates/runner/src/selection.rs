// SPDX-License-Identifier: GPL-2.0

//! Choosing the scenarios to run.

use anyhow::{Result, ensure};
use harness::{KernelKind, Scenario};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Regular,
    /// With the extended scenarios, and on both sets of drivers.
    Everything,
}

/// A full name selects that scenario alone. Any other `filter` is a prefix.
pub fn select(
    mut scenarios: Vec<Scenario>,
    filter: Option<&str>,
    scope: Scope,
    kernel: KernelKind,
) -> Result<Vec<Scenario>> {
    let filter = filter.unwrap_or_default();
    if scenarios.iter().any(|scenario| scenario.name() == filter) {
        scenarios.retain(|scenario| scenario.name() == filter);
    }
    scenarios.retain(|scenario| scenario.name().starts_with(filter));
    ensure!(
        !scenarios.is_empty(),
        "no scenario's name starts with `{filter}`; `make scenarios` lists them"
    );

    // Whoever names only extended scenarios wants them.
    if scope == Scope::Regular && !scenarios.iter().all(Scenario::is_extended) {
        scenarios.retain(|scenario| !scenario.is_extended());
    }
    scenarios.retain(|scenario| scenario.runs_on(kernel));
    ensure!(!scenarios.is_empty(), "`{filter}` needs KERNEL=debug");
    Ok(scenarios)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(filter: Option<&str>, scope: Scope, kernel: KernelKind) -> Result<String> {
        let named = |name| Scenario::new(name, |_| Ok(()));
        let table = vec![
            named("disk"),
            named("disk-fast"),
            named("disk-slow").extended(),
            named("leak").needs_debug_kernel(),
        ];
        let chosen = select(table, filter, scope, kernel)?;
        let names: Vec<_> = chosen.iter().map(Scenario::name).collect();
        Ok(names.join(" "))
    }

    #[test]
    fn a_name_beats_a_prefix() {
        let regular = |filter| names(filter, Scope::Regular, KernelKind::Debug).unwrap();
        assert_eq!(regular(Some("disk")), "disk");
        assert_eq!(regular(Some("di")), "disk disk-fast");
        assert_eq!(regular(Some("disk-s")), "disk-slow");
        assert_eq!(regular(None), "disk disk-fast leak");
    }

    #[test]
    fn scope_and_kernel_decide_the_rest() {
        let all = names(None, Scope::Everything, KernelKind::Stock);
        assert_eq!(all.unwrap(), "disk disk-fast disk-slow");
    }

    #[test]
    fn an_empty_choice_is_an_error() {
        let error = |filter| names(Some(filter), Scope::Regular, KernelKind::Stock).unwrap_err();
        assert!(error("tape").to_string().contains("starts with `tape`"));
        assert!(error("leak").to_string().contains("KERNEL=debug"));
    }
}
