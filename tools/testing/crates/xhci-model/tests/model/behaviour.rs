// SPDX-License-Identifier: GPL-2.0

//! What the model does for a driver that keeps the rules.

use model_base::usb::{Location, PacketFault, Speed};
use usb_devices::SourceSink;
use xhci_model::Completion::*;
use xhci_model::{Command, Profile};

use crate::device::*;
use crate::host::*;
use crate::port_rules::suspended;
use crate::trbs::*;

/// A read of three TRBs of 512 bytes on the loopback. Gives their addresses.
fn start_long_read(host: &mut Host, device: &mut Device) -> Vec<u64> {
    let flags = [(CHAIN, 2), (CHAIN, 1), (IOC, 0)];
    let trbs = flags.map(|(flags, left)| normal(host, 512).with(flags).td_size(left));
    device.start(host, LOOP_IN, &trbs)
}

fn feed_loopback(host: &mut Host, device: &mut Device, length: u32) {
    let trb = normal(host, length);
    device.start(host, LOOP_OUT, &[trb]);
}

#[test]
fn data_crosses_trbs_and_links_in_every_profile_and_at_every_speed() {
    for profile in Profile::all() {
        for (speed, packet) in [(Speed::Full, 64), (Speed::High, 512), (Speed::Super, 1024)] {
            let mut host = Host::running(profile.clone());
            let mut device = Device::source_sink(&mut host, speed);
            let data: Vec<u8> = (0..3 * packet).map(|index| (index % 251) as u8).collect();
            let [from, to] = [(); 2].map(|()| host.allocate(4096));
            host.memory.write(from, &data);
            let [_, read] = [(LOOP_OUT, from, 0), (LOOP_IN, to, IOC)].map(|(id, buffer, last)| {
                let part =
                    |start: u32, end| Trb::new(NORMAL, buffer + u64::from(start), end - start);
                device.ring(id).pad(2);
                device.start(&mut host, id, &[]);
                host.machine.run(2);
                let trbs = [
                    part(0, 5).with(CHAIN).td_size(3),
                    part(5, 2 * packet).with(CHAIN).td_size(1),
                    part(2 * packet, 3 * packet).with(last),
                ];
                device.start(&mut host, id, &trbs)
            });
            host.expect_transfers(&[(read[2], Success, 0)]);
            assert_eq!(host.memory.read(to, data.len()), data);
        }
    }
}

#[test]
fn each_profile_reports_a_short_packet_in_its_own_way() {
    let second_events = [Some((ShortPacket, 412)), Some((Success, 0)), None];
    for (profile, second) in Profile::all().into_iter().zip(second_events) {
        let mut host = Host::running(profile);
        let mut device = Device::source_sink(&mut host, Speed::High);
        let read = start_long_read(&mut host, &mut device);
        feed_loopback(&mut host, &mut device, 612);
        let mut expected = vec![(read[1], ShortPacket, 412)];
        expected.extend(second.map(|(code, length)| (read[2], code, length)));
        host.expect_transfers(&expected);

        let read = device.transfer(&mut host, LOOP_IN, 512);
        feed_loopback(&mut host, &mut device, 12);
        let code = if second.is_some() {
            ShortPacket
        } else {
            Success
        };
        host.expect_transfers(&[(read, code, 500)]);
    }
}

#[test]
fn a_short_data_stage_is_followed_by_the_status_stage() {
    let (mut host, mut device) = bench(Speed::Low);
    let buffer = host.allocate(64);
    let stages = device.start(
        &mut host,
        CONTROL,
        &control_stages(0x80, 6, 0x100, 0, 64, buffer),
    );
    host.expect_transfers(&[(stages[1], ShortPacket, 46), (stages[2], Success, 0)]);
    assert_eq!(host.memory.read(buffer, 2), [18, 1]);
}

#[test]
fn an_event_data_trb_reports_the_length_of_its_td() {
    let (mut host, mut device) = bench(Speed::High);
    let trbs = [
        normal(&mut host, 1024).with(CHAIN),
        Trb::new(EVENT_DATA, 0x1234, 0).with(IOC),
    ];
    device.start(&mut host, BULK_IN, &trbs);
    host.expect_transfers(&[(0x1234, Success, 1024)]);
}

#[test]
fn a_ring_that_ran_empty_waits_for_its_doorbell() {
    let (mut host, mut device) = bench(Speed::High);
    let first = device.transfer(&mut host, BULK_IN, 512);
    host.expect_transfers(&[(first, Success, 0)]);
    let second = device.ring(BULK_IN).push(normal(&mut host, 512).with(IOC));
    host.expect_transfers(&[]);
    device.doorbell(&mut host, BULK_IN);
    host.expect_transfers(&[(second, Success, 0)]);
}

#[test]
fn a_stopped_td_resumes_and_a_later_one_may_be_cancelled() {
    let (mut host, mut device) = bench(Speed::High);
    let read = start_long_read(&mut host, &mut device);
    let cancelled = device.transfer(&mut host, LOOP_IN, 512);
    feed_loopback(&mut host, &mut device, 512);
    host.expect_transfers(&[]);
    device.stop(&mut host, LOOP_IN);
    host.expect_transfers(&[(read[1], Stopped, 512)]);
    assert_eq!(host.load(device.context(&host, LOOP_IN) + 8), read[1] | 1);

    Trb::new(NO_OP, 0, 0).store(&host.memory, cancelled, true);
    feed_loopback(&mut host, &mut device, 2048);
    device.doorbell(&mut host, LOOP_IN);
    host.expect_transfers(&[(read[2], Success, 0)]);
    device.stop(&mut host, LOOP_IN);
    host.expect_transfers(&[(cancelled + 16, StoppedLengthInvalid, 0)]);
    assert!(
        host.command(device.command(Command::StopEndpoint, LOOP_IN))
            .is(ContextStateError)
    );
}

#[test]
fn a_stop_just_after_a_short_packet_gives_the_bytes_moved() {
    let (mut host, mut device) = bench(Speed::High);
    feed_loopback(&mut host, &mut device, 612);
    host.expect_transfers(&[]);
    let read = start_long_read(&mut host, &mut device);
    host.machine.step();
    device.stop(&mut host, LOOP_IN);
    host.expect_transfers(&[(read[1], StoppedShortPacket, 612)]);
}

#[test]
fn errors_halt_the_endpoint_until_it_is_reset_and_moved() {
    for (fault, times, code) in [
        (PacketFault::Stall, 1, Stall),
        (PacketFault::Babble, 1, Babble),
        (PacketFault::Silence, 3, TransactionError),
    ] {
        let (mut host, mut device) = bench(Speed::High);
        assert!(device.fail(&mut host, BULK_IN, fault, times).is(code));
        let next = device.transfer(&mut host, BULK_IN, 512);
        host.expect_transfers(&[]);
        device.reset(&mut host, BULK_IN);
        host.succeed(device.set_dequeue(BULK_IN, next | 1));
        device.request(&mut host, 2, 1, 0, 0x81);
        device.doorbell(&mut host, BULK_IN);
        host.expect_transfers(&[(next, Success, 0)]);
    }
}

#[test]
fn a_soft_retry_continues_the_td() {
    let (mut host, mut device) = bench(Speed::High);
    let trb = device
        .fail(&mut host, BULK_OUT, PacketFault::TransactionError, 3)
        .parameter;
    device.retry_softly(&mut host, BULK_OUT);
    host.expect_transfers(&[(trb, Success, 0)]);
}

#[test]
fn streams_complete_in_the_order_that_the_device_chooses() {
    let mut host = Host::modern();
    let (device, [mut writes, mut reads]) = Device::with_streams(&mut host);
    let device = device.configured(&mut host, 0);
    let waiting = [1, 2, 3].map(|stream| {
        let read = reads[stream].push(normal(&mut host, 1024).with(IOC));
        device.stream_doorbell(&mut host, BULK_IN, stream as u32);
        read
    });
    for stream in [1, 3] {
        writes[stream].push(normal(&mut host, 1024));
        device.stream_doorbell(&mut host, BULK_OUT, stream as u32);
    }
    host.expect_transfers(&[(waiting[2], Success, 0), (waiting[0], Success, 0)]);
}

#[test]
fn isochronous_tds_wait_for_their_frames_and_end_in_an_overrun() {
    let (mut host, mut device) = bench(Speed::Full);
    host.poll(MFINDEX, 7, 0);
    let now = host.read(MFINDEX) / 8;
    let buffer = host.allocate(200);
    let tds = [5, 6].map(|ahead| Trb::new(ISOCH, buffer, 200).with(IOC).in_frame(now + ahead));
    let tds = device.start(&mut host, ISOCH_IN, &tds);
    assert_eq!(host.events_after(5 * 8 - 1, TRANSFER_EVENT), []);
    assert_eq!(host.events_after(8, TRANSFER_EVENT).len(), 1);
    host.expect_transfers(&[(tds[1], Success, 0), (tds[1] + 16, RingOverrun, 0)]);
}

#[test]
fn late_isochronous_tds_are_missed_with_a_pointer_only_from_version_1_1() {
    for version in [0x100, 0x110] {
        let mut host = Host::running(Profile {
            version,
            ..Profile::modern()
        });
        let mut device = Device::source_sink(&mut host, Speed::Full);
        let now = host.read(MFINDEX) / 8;
        host.machine.run(80);
        let buffer = host.allocate(200);
        let tds = [3, 4].map(|ahead| Trb::new(ISOCH, buffer, 200).with(IOC).in_frame(now + ahead));
        let tds = device.start(&mut host, ISOCH_OUT, &tds);
        host.expect_transfers(&match version {
            0x100 => vec![(0, MissedService, 0), (0, RingUnderrun, 0)],
            _ => vec![
                (tds[0], MissedService, 200),
                (tds[1], MissedService, 200),
                (tds[1] + 16, RingUnderrun, 0),
            ],
        });
    }
}

#[test]
fn an_error_inside_an_isochronous_td_has_a_last_event_on_some_chips() {
    for isoch_error_ends_td in [false, true] {
        let mut host = Host::running(Profile {
            isoch_error_ends_td,
            ..Profile::modern()
        });
        let mut device = Device::source_sink(&mut host, Speed::Full);
        device.inject(&mut host, ISOCH_IN, PacketFault::Babble, 1);
        let first = Trb::new(ISOCH, host.allocate(200), 150)
            .with(ASAP | CHAIN)
            .td_size(1);
        let trbs = [first, normal(&mut host, 50).with(IOC)];
        let trbs = device.start(&mut host, ISOCH_IN, &trbs);
        let mut expected = vec![(trbs[0], Babble, 150)];
        expected.extend(isoch_error_ends_td.then_some((trbs[1], Babble, 50)));
        expected.push((trbs[1] + 16, RingOverrun, 0));
        host.expect_transfers(&expected);
    }
}

#[test]
fn a_full_event_ring_says_so_and_loses_nothing() {
    let mut host = Host::running(Profile::minimal());
    let commands: Vec<_> = (0..20).map(|_| host.submit(Host::no_op())).collect();
    host.machine.run(A_WHILE);
    let completed: Vec<_> = host
        .events(COMMAND_EVENT)
        .iter()
        .map(|e| e.parameter)
        .collect();
    assert_eq!(completed, commands);
    assert!(matches!(host.events(CONTROLLER_EVENT)[..], [event] if event.is(EventRingFull)));
}

#[test]
fn a_secondary_interrupter_has_its_own_ring_and_vector() {
    let (mut host, mut device) = bench(Speed::High);
    host.machine.enable_messages();
    let (table, segment) = (host.allocate(64), host.allocate(256));
    host.store(table, segment);
    host.store(table + 8, SEGMENT_TRBS);
    host.write(ERSTSZ + NEXT_INTERRUPTER, 1);
    host.write_wide(ERDP + NEXT_INTERRUPTER, segment);
    host.write_wide(ERSTBA + NEXT_INTERRUPTER, table);
    host.write(IMAN + NEXT_INTERRUPTER, 2);
    for (index, flags, interrupts) in [(0, OPTION, 0), (1, 0, 1), (2, 0, 1)] {
        let trb = normal(&mut host, 512).with(IOC | flags).for_interrupter(1);
        let trb = device.start(&mut host, BULK_IN, &[trb])[0];
        host.expect_transfers(&[]);
        assert_eq!(Trb::load(&host.memory, segment + 16 * index).parameter, trb);
        assert_eq!(host.machine.board.interrupts.delivered(1), interrupts);
    }
    // An event is still unread when the handler says that it is done.
    host.write_wide(ERDP + NEXT_INTERRUPTER, (segment + 32) | HANDLER_BUSY);
    host.machine.run(A_WHILE);
    assert_eq!(host.machine.board.interrupts.delivered(1), 2);
}

#[test]
fn the_pin_stays_high_until_ip_is_cleared() {
    let mut host = Host::running(Profile::minimal());
    host.submit(Host::no_op());
    host.machine.run(A_WHILE);
    assert!(host.machine.board.interrupts.level());
    host.write(IMAN, 3);
    assert!(!host.machine.board.interrupts.level());
}

#[test]
fn mfindex_wraps_with_an_event_on_request() {
    let mut host = Host::modern();
    host.update(USBCMD, 0, 1 << 10);
    assert_eq!(host.events_after((1 << 14) + 3, WRAP_EVENT).len(), 1);
    assert_eq!(host.read(MFINDEX), 3);
}

#[test]
fn a_configuration_refused_for_bandwidth_changes_nothing() {
    let periodic_bytes_per_frame = 1000;
    let mut host = Host::running(Profile {
        periodic_bytes_per_frame,
        ..Profile::modern()
    });
    let mut device =
        Device::plugged(&mut host, SourceSink::new(Speed::High).boxed()).addressed(&mut host);
    device.input.set_flags(1 | (1 << INTERRUPT_IN), 0);
    let mut device = device.configured(&mut host, 1);
    device
        .input
        .set_flags(1 | (1 << ISOCH_IN), 1 << INTERRUPT_IN);
    assert!(
        device
            .send(&mut host, Command::ConfigureEndpoint)
            .is(BandwidthError)
    );
    let trb = device.transfer(&mut host, INTERRUPT_IN, 256);
    host.expect_transfers(&[(trb, Success, 0)]);

    let report = host.allocate(64);
    host.succeed(Trb::command(Command::GetPortBandwidth, 0, report));
    assert_eq!(host.memory.read(report + 1, 2), [75, 100]);
}

#[test]
fn reset_device_leaves_only_endpoint_zero() {
    let mut host = Host::running(Profile::awkward());
    let mut device = Device::source_sink(&mut host, Speed::High);
    host.write_port(device.at.ports()[0], PORT_RESET);
    host.events(PORT_EVENT);
    let reset = Trb::command(Command::ResetDevice, device.slot, 0);
    assert_eq!(host.succeed(reset).slot(), 0);
    assert_eq!(host.memory.read_u32(device.context(&host, BULK_IN)) & 7, 0);
    device.request(&mut host, 0, 9, 0, 0);
    assert!(host.command(reset).is(ContextStateError));
}

#[test]
fn a_restore_brings_back_the_slots_where_the_profile_can() {
    let (mut host, mut device) = bench(Speed::High);
    host.sleep();
    assert_eq!(host.read(DCBAAP), 0);
    host.wipe_command_ring();
    host.program();
    assert!(host.restore());
    host.start();
    let trb = device.transfer(&mut host, BULK_IN, 512);
    host.expect_transfers(&[(trb, Success, 0)]);

    let mut host = Host::running(Profile::minimal());
    host.sleep();
    host.program();
    assert!(!host.restore());
}

#[test]
fn a_connection_wakes_a_controller_in_d3_if_the_port_says_so() {
    const WAKE_ON_CONNECT: u32 = 1 << 25;

    let mut host = Host::modern();
    host.write_port(2, WAKE_ON_CONNECT);
    host.halt();
    host.set_power_state(3);
    for (port, wakes) in [(1, false), (2, true)] {
        let device = SourceSink::new(Speed::High).boxed();
        host.machine.board.bus.plug(&Location::root(port), device);
        host.machine.step();
        assert_eq!(host.take_wake(), wakes);
    }
    assert!(!host.take_wake());
}

#[test]
fn a_port_has_no_further_event_until_its_changes_are_cleared() {
    let mut host = Host::modern();
    let toggle = |host: &mut Host| {
        let port = host.machine.board.bus.port_mut(&Location::root(2)).unwrap();
        if port.unplug().is_none() {
            port.plug(SourceSink::new(Speed::High).boxed());
        }
        Vec::from_iter(
            host.events(PORT_EVENT)
                .iter()
                .map(|event| event.parameter >> 24),
        )
    };
    assert_eq!(toggle(&mut host), [2]);
    assert!(toggle(&mut host).is_empty());
    host.write_port(2, CHANGES);
    assert_eq!(toggle(&mut host), [2]);
}

#[test]
fn a_suspended_port_resumes() {
    for speed in [Speed::High, Speed::Super] {
        let (mut host, mut device, port) = suspended(speed);
        assert_eq!(host.link(port), U3);
        if speed == Speed::High {
            host.set_link(port, RESUME);
        }
        host.events(TRANSFER_EVENT);
        host.set_link(port, U0);
        let trb = device.transfer(&mut host, BULK_IN, 1024);
        host.expect_transfers(&[(trb, Success, 0)]);
    }
}

#[test]
fn a_superspeed_device_wakes_its_link_and_then_notifies() {
    let (mut host, mut device) = bench(Speed::Super);
    let port = device.at.ports()[0];
    device.request(&mut host, 1, 3, 0, 0x200);
    device.stop_all(&mut host);
    host.set_link(port, U3);
    assert!(
        host.machine
            .board
            .bus
            .port_mut(&device.at)
            .unwrap()
            .request_wake()
    );
    assert_eq!(host.link(port), RESUME);
    host.set_link(port, U0);
    assert_eq!(host.events(NOTIFICATION_EVENT)[0].slot(), device.slot);
}

#[test]
fn an_idle_link_enters_u1_once_that_is_enabled() {
    let mut host = Host::running(Profile::classic());
    let mut device = Device::source_sink(&mut host, Speed::Super);
    let port = device.at.ports()[0];
    host.write(portsc(port) + 4, 10);
    assert_eq!(host.link(port), 1);
    device.transfer(&mut host, BULK_IN, 1024);
    host.machine.step();
    assert_eq!(host.link(port), U0);
}

#[test]
fn evaluate_context_can_refuse_an_exit_latency() {
    let mut host = Host::running(Profile::awkward());
    let mut device = Device::source_sink(&mut host, Speed::Super);
    device.input.set_flags(1, 0);
    device.input.slot()[1] |= 100;
    assert!(
        device
            .send(&mut host, Command::EvaluateContext)
            .is(MaxExitLatencyTooLarge)
    );
}
