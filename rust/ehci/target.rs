// SPDX-License-Identifier: GPL-2.0

//! An endpoint as a QH describes it.

use core::num::NonZeroU32;

use kernel::prelude::*;

use super::descriptor::{
    Capabilities,
    Characteristics, //
};
use crate::{
    hcd::{
        device::{
            EndpointDescriptor,
            Speed,
            TransferType, //
        },
        urb::Request, //
    },
    sched::{
        Cost,
        Period, //
    },
};

/// How transactions get to a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Route {
    HighSpeed,
    /// As split transactions, through the translator of a hub's port.
    Split {
        hub: u8,
        port: u8,
        low_speed: bool,
    },
}

#[derive(Clone, Copy)]
pub(super) struct Target {
    pub(super) device: u8,
    pub(super) endpoint: EndpointDescriptor,
    pub(super) route: Route,
    /// The polling interval of a periodic endpoint, in its speed's unit.
    pub(super) interval: u32,
}

impl Target {
    pub(super) fn of(request: &Request) -> Result<Self> {
        let device = request.device();
        let route = match (device.speed(), device.external_translator()) {
            (Some(Speed::High), _) => Route::HighSpeed,
            (Some(speed @ (Speed::Low | Speed::Full)), Some(translator)) => Route::Split {
                hub: translator.hub.number(),
                port: translator.port,
                low_speed: speed == Speed::Low,
            },
            _ => return Err(EINVAL),
        };
        Ok(Self {
            device: request.device_address(),
            endpoint: request.endpoint().descriptor(),
            route,
            interval: request.interval(),
        })
    }

    /// Names the kind of transfer, if it is one that this driver cannot schedule.
    pub(super) fn unsupported(&self) -> Option<&'static str> {
        match (self.endpoint.transfer_type(), self.route) {
            (TransferType::Isochronous, _) => Some("isochronous transfers"),
            (TransferType::Interrupt, Route::Split { .. }) => {
                Some("interrupt transfers at full or low speed")
            }
            _ => None,
        }
    }

    fn is_periodic(&self) -> bool {
        self.endpoint.transfer_type() == TransferType::Interrupt
    }

    pub(super) fn holds_translator_buffer(&self) -> bool {
        self.route != Route::HighSpeed && !self.is_periodic()
    }

    /// Some high-speed bulk endpoints break the rule of 512 bytes, so any size is taken that fits.
    pub(super) fn max_packet(&self) -> Result<NonZeroU32> {
        let size = NonZeroU32::new(self.endpoint.max_packet().into());
        size.filter(|size| size.get() <= 1024).ok_or(EINVAL)
    }

    fn transactions(&self) -> u8 {
        if self.is_periodic() {
            self.endpoint.transactions()
        } else {
            1
        }
    }

    /// What a periodic endpoint needs of the bus.
    pub(super) fn demand(&self) -> Option<(Period, Cost)> {
        self.is_periodic().then(|| {
            let cost = Cost::interrupt(self.endpoint.max_packet(), self.transactions());
            (Period::at_most(self.interval), cost)
        })
    }

    pub(super) fn characteristics(&self) -> Result<Characteristics> {
        let is_control = self.endpoint.transfer_type() == TransferType::Control;
        let common = Characteristics::zeroed()
            .try_with_device(self.device)?
            .try_with_endpoint(self.endpoint.number())?
            .try_with_max_packet(self.max_packet()?.get())?
            .with_toggle_from_qtd(is_control);
        Ok(match self.route {
            Route::HighSpeed if self.is_periodic() => common.with_is_high_speed(true),
            Route::HighSpeed => common.with_is_high_speed(true).with_const_nak_limit::<4>(),
            Route::Split { low_speed, .. } => common
                .with_is_low_speed(low_speed)
                .with_is_split_control(is_control),
        })
    }

    /// All but the masks, which depend on the endpoint's placement.
    pub(super) fn capabilities(&self) -> Result<Capabilities> {
        let common = Capabilities::zeroed().try_with_transactions(self.transactions())?;
        match self.route {
            Route::HighSpeed => Ok(common),
            Route::Split { hub, port, .. } => common
                .try_with_translator_hub(hub)?
                .try_with_translator_port(port),
        }
    }
}

#[cfg(kunit)]
#[kunit_tests(usb_ehci_target)]
mod tests {
    use super::*;
    use crate::ehci::schedules::bench::*;

    fn words(target: Target) -> Result<(u32, u32)> {
        Ok((
            target.characteristics()?.into(),
            target.capabilities()?.into(),
        ))
    }

    #[test]
    fn qh_words_match_the_specification() {
        assert_eq!(words(bulk()), Ok((0x4200_2105, 0x4000_0000)));
        assert_eq!(
            words(interrupt(1 << 11 | 600, 1)),
            Ok((0x0258_2105, 0x8000_0000))
        );
        assert_eq!(words(split_bulk()), Ok((0x0040_0105, 0x4182_0000)));

        let low_speed_control = Target {
            endpoint: EndpointDescriptor {
                packet_size: 8,
                ..Default::default()
            },
            route: Route::Split {
                hub: 127,
                port: 1,
                low_speed: true,
            },
            ..bulk()
        };
        assert_eq!(words(low_speed_control), Ok((0x0808_5005, 0x40ff_0000)));
    }
}
