// SPDX-License-Identifier: GPL-2.0

//! Breaks the rules for root ports.

use model_base::usb::Speed;
use xhci_model::Profile;

use crate::device::{BULK_IN, Device, bench};
use crate::host::*;

const HARDWARE_L1: u32 = 1 << 16;

/// A device on a suspended port, and the port's number.
pub fn suspended(speed: Speed) -> (Host, Device, u8) {
    let (mut host, device) = bench(speed);
    let port = device.at.ports()[0];
    device.stop_all(&mut host);
    host.set_link(port, U3);
    (host, device, port)
}

breaking! {
    PortWriteBack: fn reset_by_read_modify_write() {
        let (mut host, _) = bench(Speed::High);
        host.update(portsc(1), 0, PORT_RESET);
        assert_eq!(host.read(portsc(1)) & ENABLED, 0);
        host
    }
    LinkStrobe: fn suspend_without_the_strobe() {
        let (mut host, _) = bench(Speed::High);
        host.write_port(1, U3 << 5);
        host
    }
    LinkTransition: fn usb2_port_straight_to_u0() {
        let (mut host, _, port) = suspended(Speed::High);
        host.set_link(port, U0);
        host
    }
    LinkTransition: fn usb3_port_to_resume() {
        let (mut host, _, port) = suspended(Speed::Super);
        host.set_link(port, RESUME);
        host
    }
    LinkTransition: fn suspend_of_a_resuming_port() {
        let (mut host, _, port) = suspended(Speed::High);
        host.set_link(port, RESUME);
        host.set_link(port, U3);
        host
    }
    ResumeTooShort: fn resume_for_19_ms() {
        let (mut host, _, port) = suspended(Speed::High);
        host.set_link(port, RESUME);
        host.machine.run(19 * 8);
        host.set_link(port, U0);
        host
    }
    SuspendWhileRunning: fn suspend_without_stopping() {
        let (mut host, _) = bench(Speed::High);
        host.set_link(1, U3);
        host
    }
    SuspendWhileRunning: fn doorbell_before_u0() {
        let (mut host, device, port) = suspended(Speed::High);
        host.set_link(port, RESUME);
        device.doorbell(&mut host, BULK_IN);
        host
    }
    FunctionWake: fn suspend_without_notifications() {
        let (mut host, device) = bench(Speed::Super);
        host.write(DNCTRL, 0);
        device.stop_all(&mut host);
        host.set_link(device.at.ports()[0], U3);
        host
    }
    LinkPower: fn u1_on_a_controller_without() {
        let mut host = Host::modern();
        host.write(portsc(7) + 4, 10);
        host
    }
    LinkPower: fn l1_for_a_hub() {
        let mut host = Host::running(Profile::classic());
        let hub = Device::hub(&mut host).configured(&mut host, 0);
        host.write(portsc(1) + 4, HARDWARE_L1 | (u32::from(hub.slot) << 8));
        host
    }
}
