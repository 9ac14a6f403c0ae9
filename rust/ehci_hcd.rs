// SPDX-License-Identifier: GPL-2.0

//! Driver.

#![deny(unsafe_code)]

use kernel::prelude::*;

#[allow(dead_code, unsafe_code, unused_imports, unused_macros, reason = "shared by both drivers")]
mod hcd;

module! {
    type: M,
    name: "ehci_hcd",
    description: "x",
    license: "GPL",
}
struct M;
impl kernel::Module for M { fn init(_: &'static ThisModule) -> Result<Self> { Ok(M) } }
