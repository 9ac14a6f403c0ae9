// SPDX-License-Identifier: GPL-2.0

//! Breaks the rules for doorbells, cancelling and recovery.

use model_base::usb::{PacketFault, Speed};
use usb_devices::rules::{STALE_BUFFER, TOGGLE};
use xhci_model::{Command, Completion, LinkError, Mishap, Profile};

use crate::device::*;
use crate::host::Host;
use crate::trbs::{IOC, NO_OP, OPTION, TRANSFER_EVENT, Trb};

const LASTING: u32 = u32::MAX;

/// A read that waits for the device, on an endpoint that has been stopped. Gives its address.
fn stopped_in_a_td() -> (Host, Device, u64) {
    let (mut host, mut device) = bench(Speed::High);
    let trb = device.transfer(&mut host, LOOP_IN, 512);
    device.stop(&mut host, LOOP_IN);
    (host, device, trb)
}

fn retry_softly(mut host: Host, mut device: Device, fault: PacketFault) -> Host {
    device.fail(&mut host, BULK_IN, fault, LASTING);
    host.succeed(device.command(Command::ResetEndpoint, BULK_IN).with(OPTION));
    host
}

breaking! {
    DoorbellTarget: fn doorbell_for_a_disabled_endpoint() {
        let (mut host, device) = bench(Speed::High);
        device.doorbell(&mut host, 20);
        host
    }
    DoorbellTarget: fn doorbell_before_run() {
        let mut host = Host::prepared(Profile::modern());
        host.doorbell(0, 0);
        host
    }
    DoorbellDuringCommand: fn doorbell_behind_a_stop() {
        let (mut host, mut device) = bench(Speed::High);
        host.submit(device.command(Command::StopEndpoint, LOOP_IN));
        device.transfer(&mut host, LOOP_IN, 512);
        host
    }
    MissingSetDequeue: fn no_op_over_a_cached_td() {
        let (mut host, device, trb) = stopped_in_a_td();
        Trb::new(NO_OP, 0, 0).store(&host.memory, trb, true);
        device.doorbell(&mut host, LOOP_IN);
        host
    }
    MissingSetDequeue: fn restart_after_a_halt() {
        let (mut host, mut device) = bench(Speed::High);
        device.fail(&mut host, BULK_IN, PacketFault::Stall, 1);
        device.reset(&mut host, BULK_IN);
        device.doorbell(&mut host, BULK_IN);
        host
    }
    MissingSetDequeue: fn only_one_of_two_streams_moved() {
        let mut host = Host::modern();
        let (device, [mut writes, mut reads]) = Device::with_streams(&mut host);
        let device = device.configured(&mut host, 0);
        let cancelled = [1, 2].map(|stream| {
            writes[stream].push(normal(&mut host, 1024));
            let read = reads[stream].push(normal(&mut host, 2048).with(IOC));
            device.stream_doorbell(&mut host, BULK_OUT, stream as u32);
            device.stream_doorbell(&mut host, BULK_IN, stream as u32);
            read
        });
        host.machine.run(20);
        device.stop(&mut host, BULK_IN);
        for trb in cancelled {
            Trb::new(NO_OP, 0, 0).store(&host.memory, trb, true);
        }
        let command = device.set_dequeue(BULK_IN, reads[1].pointer() | 2);
        host.succeed(Trb { status: 1 << 16, ..command });
        device.stream_doorbell(&mut host, BULK_IN, 3);
        host
    }
    EndpointState: fn reset_of_a_running_endpoint() {
        let (mut host, device) = bench(Speed::High);
        host.command(device.command(Command::ResetEndpoint, BULK_IN));
        host
    }
    EndpointState: fn set_dequeue_on_a_halted_endpoint() {
        let (mut host, mut device) = bench(Speed::High);
        device.fail(&mut host, BULK_IN, PacketFault::Stall, 1);
        host.command(device.set_dequeue(BULK_IN, device.rings[&BULK_IN].pointer()));
        host
    }
    DequeueAtLink: fn set_dequeue_at_the_link() {
        let (mut host, device, _) = stopped_in_a_td();
        host.command(device.set_dequeue(LOOP_IN, device.rings[&LOOP_IN].link_address() | 1));
        host
    }
    DequeueCycle: fn cycle_state_copied_from_the_context() {
        let mut host = Host::running(Profile::awkward());
        let mut device = Device::source_sink(&mut host, Speed::High);
        device.fail(&mut host, BULK_IN, PacketFault::Stall, 1);
        let next = device.transfer(&mut host, BULK_IN, 512);
        device.reset(&mut host, BULK_IN);
        let cycle = host.load(device.context(&host, BULK_IN) + 8) & 1;
        host.command(device.set_dequeue(BULK_IN, next | cycle));
        host
    }
    SoftRetry: fn soft_retry_of_a_stall() {
        let (host, device) = bench(Speed::High);
        retry_softly(host, device, PacketFault::Stall)
    }
    SoftRetry: fn soft_retry_behind_a_translator() {
        let mut host = Host::modern();
        let (_, device) = Device::translated(&mut host);
        retry_softly(host, device, PacketFault::TransactionError)
    }
    SoftRetry: fn soft_retry_on_a_chip_that_cannot() {
        let mut host = Host::running(Profile { soft_retry: false, ..Profile::modern() });
        let device = Device::source_sink(&mut host, Speed::High);
        retry_softly(host, device, PacketFault::TransactionError)
    }
    SoftRetryLimit: fn fifth_soft_retry() {
        let (mut host, mut device) = bench(Speed::High);
        device.fail(&mut host, BULK_IN, PacketFault::TransactionError, LASTING);
        for _ in 0..5 {
            assert_eq!(host.machine.board.violations.take(), []);
            device.retry_softly(&mut host, BULK_IN);
            host.events(TRANSFER_EVENT);
        }
        host
    }
    DropWhileBusy: fn drop_with_a_td_in_progress() {
        let (mut host, mut device) = bench(Speed::High);
        device.transfer(&mut host, LOOP_IN, 512);
        device.input.set_flags(1, 1 << LOOP_IN);
        device.send(&mut host, Command::ConfigureEndpoint);
        host
    }
    ResetOnLostLink: fn reset_after_a_disconnect() {
        let (mut host, mut device) = bench(Speed::High);
        device.transfer(&mut host, LOOP_IN, 512);
        host.machine.board.bus.port_mut(&device.at).unwrap().unplug();
        host.events(TRANSFER_EVENT);
        device.reset(&mut host, LOOP_IN);
        host
    }
    ResetOnLostLink: fn reset_on_an_inactive_link() {
        let (mut host, mut device) = bench(Speed::Super);
        device.transfer(&mut host, LOOP_IN, 1024);
        host.machine.controller.inject(Mishap::Link(device.at.ports()[0], LinkError::Inactive));
        host.events(TRANSFER_EVENT);
        device.reset(&mut host, LOOP_IN);
        host
    }
}

/// Recovers from errors behind a translator, and uses the endpoint again.
fn recover_behind_translator(clear_buffer: bool) -> Host {
    let mut host = Host::modern();
    let (mut hub, mut device) = Device::translated(&mut host);
    let event = device.fail(&mut host, BULK_IN, PacketFault::Silence, 3);
    assert!(event.is(Completion::SplitTransactionError));
    device.reset(&mut host, BULK_IN);
    device.skip_queued(&mut host, BULK_IN);
    if clear_buffer {
        let address = host.memory.read_u32(device.output + 12) as u16 & 0x7f;
        hub.request(&mut host, 0x23, 8, 0x9001 | (address << 4), 1);
    }
    let trb = device.transfer(&mut host, BULK_IN, 64);
    host.expect_transfers(&[(trb, Completion::Success, 0)]);
    host
}

#[test]
fn a_halt_behind_a_translator_needs_clear_tt_buffer() {
    recover_behind_translator(true);
    recover_behind_translator(false).expect_violation(STALE_BUFFER);
}

/// Clears a halt that never happened, after one packet, and sends another.
fn clear_healthy_endpoint(add_again: bool) -> Host {
    let (mut host, mut device) = bench(Speed::High);
    device.transfer(&mut host, BULK_OUT, 512);
    host.events(TRANSFER_EVENT);
    device.request(&mut host, 2, 1, 0, 1);
    if add_again {
        device.input.set_flags(1 | (1 << BULK_OUT), 1 << BULK_OUT);
        device
            .input
            .set_dequeue(BULK_OUT, device.rings[&BULK_OUT].pointer());
        device.send(&mut host, Command::ConfigureEndpoint);
    }
    let trb = device.transfer(&mut host, BULK_OUT, 512);
    host.expect_transfers(&[(trb, Completion::Success, 0)]);
    host
}

#[test]
fn only_dropping_and_adding_clears_the_toggle_of_a_healthy_endpoint() {
    clear_healthy_endpoint(true);
    clear_healthy_endpoint(false).expect_violation(TOGGLE);
}
