// SPDX-License-Identifier: GPL-2.0

//! A hub port's status words and features.

use model_base::usb::{Port, PortKind, Speed};

const PORT_ENABLE: u16 = 1;
const PORT_SUSPEND: u16 = 2;
const PORT_RESET: u16 = 4;
const PORT_LINK_STATE: u16 = 5;
const PORT_POWER: u16 = 8;
const C_PORT_CONNECTION: u16 = 16;
const C_PORT_RESET: u16 = 20;
const PORT_U1_TIMEOUT: u16 = 23;
const PORT_U2_TIMEOUT: u16 = 24;
const C_PORT_LINK_STATE: u16 = 25;
const C_PORT_CONFIG_ERROR: u16 = 26;
const PORT_REMOTE_WAKE_MASK: u16 = 27;
const BH_PORT_RESET: u16 = 28;
const C_BH_PORT_RESET: u16 = 29;

// Bits of both words.
const CONNECTION: u16 = 1 << 0;
const ENABLE: u16 = 1 << 1;
const SUSPEND: u16 = 1 << 2;
const OVER_CURRENT: u16 = 1 << 3;
const RESET: u16 = 1 << 4;
// Bits of wPortStatus.
const POWER: u16 = 1 << 8;
const LOW_SPEED: u16 = 1 << 9;
const HIGH_SPEED: u16 = 1 << 10;
const SUPER_SPEED_POWER: u16 = 1 << 9;
const LINK_STATE_SHIFT: u16 = 5;
// Bits of wPortChange.
const WARM_RESET: u16 = 1 << 5;
const LINK_STATE: u16 = 1 << 6;

const U0: u8 = 0;
const U3: u8 = 3;
const SS_DISABLED: u8 = 4;
const RX_DETECT: u8 = 5;

/// Far below the 10 ms of real hubs, so that the guest does not give up when the clock is slowed.
const RESET_MICROFRAMES: u64 = 8;

/// What a hub knows about a port beyond its electrical state.
#[derive(Default)]
pub(super) struct PortStatus {
    change: u16,
    over_current: bool,
    /// When the reset ends, and the changes that it then shows.
    reset: Option<(u64, u16)>,
    link_disabled: bool,
}

impl PortStatus {
    pub(super) fn has_changed(&self) -> bool {
        self.change != 0
    }

    pub(super) fn observe(&mut self, port: &mut Port, now: u64) {
        let super_speed = port.kind() == PortKind::Usb3;
        if port.has_over_current() != self.over_current {
            self.over_current = port.has_over_current();
            self.change |= OVER_CURRENT;
        }
        if self.over_current {
            port.set_power(false);
        }
        if port.take_connect_change() {
            self.change |= CONNECTION;
        }
        if let Some((_, change)) = self.reset.take_if(|(end, _)| now >= *end) {
            port.reset();
            self.change |= change;
        }
        // A SuperSpeed link trains by itself.
        if super_speed && !port.is_enabled() && !self.link_disabled && self.reset.is_none() {
            port.reset();
        }
        if port.is_waking() {
            port.resume();
            self.change |= if super_speed { LINK_STATE } else { SUSPEND };
        }
    }

    /// `wPortStatus` and `wPortChange`.
    pub(super) fn report(&self, port: &Port) -> [u8; 4] {
        let bit = |condition: bool, bit: u16| if condition { bit } else { 0 };
        let connected = port.speed().is_some() && !self.link_disabled;
        let mut status = bit(connected, CONNECTION)
            | bit(port.is_enabled(), ENABLE)
            | bit(self.over_current, OVER_CURRENT)
            | bit(self.reset.is_some(), RESET);
        status |= match port.kind() {
            PortKind::Usb2 => {
                bit(port.is_suspended(), SUSPEND)
                    | bit(port.is_powered(), POWER)
                    | bit(port.speed() == Some(Speed::Low), LOW_SPEED)
                    | bit(
                        port.is_enabled() && port.speed() == Some(Speed::High),
                        HIGH_SPEED,
                    )
            }
            PortKind::Usb3 => {
                (u16::from(self.link_state(port)) << LINK_STATE_SHIFT)
                    | bit(port.is_powered(), SUPER_SPEED_POWER)
            }
        };
        ((u32::from(self.change) << 16) | u32::from(status)).to_le_bytes()
    }

    /// Fails if the port has no such feature.
    pub(super) fn set_feature(
        &mut self,
        port: &mut Port,
        feature: u16,
        selector: u8,
        now: u64,
    ) -> Option<()> {
        match (feature, port.kind()) {
            (PORT_POWER, _) => port.set_power(true),
            (PORT_RESET, _) => self.begin_reset(port, now, RESET),
            (BH_PORT_RESET, PortKind::Usb3) => self.begin_reset(port, now, RESET | WARM_RESET),
            (PORT_SUSPEND, PortKind::Usb2) => port.suspend(),
            (PORT_LINK_STATE, PortKind::Usb3) => self.set_link_state(port, selector)?,
            (PORT_U1_TIMEOUT | PORT_U2_TIMEOUT | PORT_REMOTE_WAKE_MASK, PortKind::Usb3) => {}
            _ => return None,
        }
        Some(())
    }

    /// Fails if the port has no such feature.
    pub(super) fn clear_feature(&mut self, port: &mut Port, feature: u16) -> Option<()> {
        match (feature, port.kind()) {
            (PORT_POWER, _) => port.set_power(false),
            (PORT_ENABLE, PortKind::Usb2) => port.disable(),
            (PORT_SUSPEND, PortKind::Usb2) => self.resume(port, SUSPEND),
            (C_PORT_CONNECTION..=C_PORT_RESET, _) => {
                self.change &= !(1 << (feature - C_PORT_CONNECTION));
            }
            (C_BH_PORT_RESET, PortKind::Usb3) => self.change &= !WARM_RESET,
            (C_PORT_LINK_STATE, PortKind::Usb3) => self.change &= !LINK_STATE,
            (C_PORT_CONFIG_ERROR, PortKind::Usb3) => {}
            _ => return None,
        }
        Some(())
    }

    fn begin_reset(&mut self, port: &mut Port, now: u64, change: u16) {
        port.disable();
        self.reset = Some((now + RESET_MICROFRAMES, change));
    }

    fn resume(&mut self, port: &mut Port, change: u16) {
        if port.is_suspended() {
            port.resume();
            self.change |= change;
        }
    }

    fn link_state(&self, port: &Port) -> u8 {
        if self.link_disabled || !port.is_powered() {
            SS_DISABLED
        } else if port.is_suspended() {
            U3
        } else if port.speed().is_some() {
            U0
        } else {
            RX_DETECT
        }
    }

    fn set_link_state(&mut self, port: &mut Port, state: u8) -> Option<()> {
        match state {
            U0 => self.resume(port, LINK_STATE),
            U3 => port.suspend(),
            SS_DISABLED => {
                port.disable();
                self.link_disabled = true;
            }
            RX_DETECT => self.link_disabled = false,
            _ => return None,
        }
        Some(())
    }
}
