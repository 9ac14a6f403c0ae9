// SPDX-License-Identifier: GPL-2.0

//! Devices in a root port.

use model_base::usb::Pid::{Data0, Data1, Data2, MData, Sequence};
use model_base::usb::Token::{In, Out, Setup};
use model_base::usb::TransferType::{Bulk, Control, Interrupt, Isochronous};
use model_base::usb::{Injection, PacketFault, Pid, Response, Speed, Transaction};
use usb_devices::{Pattern, Request, SourceSink, StreamLoopback, Traffic, host, rules};

use crate::{ADDRESS, Fixture, ROOT, transaction};

const BULK: u8 = SourceSink::BULK;
const ISOCHRONOUS: u8 = SourceSink::ISOCHRONOUS;

fn source_sink(speed: Speed) -> Fixture {
    Fixture::new(SourceSink::new(speed).boxed(), 1)
}

fn buffer_request((kind, code): (u8, u8), length: u16) -> Request {
    Request::new(kind, code, 0, 0, length)
}

#[test]
fn a_violation_names_the_rule_the_endpoint_and_the_descriptor() {
    let mut f = source_sink(Speed::High);
    f.send(BULK, Bulk, In(Data1));
    assert_eq!(
        f.violations.take()[0].to_string(),
        "usb-toggle, device 1 endpoint 0x81, descriptor 0x1000: \
         the host is at Data1, the device at Data0"
    );
}

#[test]
fn toggles_and_sequence_numbers_advance_until_a_halt_is_cleared() {
    for speed in [Speed::Full, Speed::High, Speed::Super] {
        let mut f = source_sink(speed);
        let mut pid = Pid::first(speed);
        for _ in 0..35 {
            f.send(BULK, Bulk, Out(pid, &[0]));
            pid = pid.next();
        }
        f.expect(&[]);
        f.request(Request::new(2, 1, 0, BULK.into(), 0));
        f.send(BULK, Bulk, Out(pid, &[0]));
        f.expect(&[rules::TOGGLE]);
    }
}

#[test]
fn control_data_and_status_begin_with_data1() {
    let mut f = source_sink(Speed::High);
    let write = buffer_request(SourceSink::WRITE_BUFFER, 1);
    f.send(0, Control, Setup(write.to_bytes()));
    f.send(0, Control, Out(Data0, &[7]));
    f.expect(&[rules::TOGGLE]);
    f.send(0, Control, In(Data0));
    f.expect(&[rules::TOGGLE]);
}

#[test]
fn the_control_buffer_returns_what_was_written() {
    for speed in [Speed::Low, Speed::Full, Speed::High, Speed::Super] {
        let mut f = source_sink(speed);
        let data = Pattern::Mod63.packet(1024);
        let write = buffer_request(SourceSink::WRITE_BUFFER, 1024);
        host::control(&mut f.bus, &ROOT, write, &data).unwrap();
        let read = buffer_request(SourceSink::READ_BUFFER, 2000);
        assert_eq!(f.request(read), data);
    }
}

#[test]
fn control_stages_follow_the_request() {
    let write = Setup(buffer_request(SourceSink::WRITE_BUFFER, 4).to_bytes());
    let read = Setup(Request::new(0x80, 6, 0x100, 0, 64).to_bytes());
    for tokens in [
        &[In(Data1)][..],
        &[write, In(Data1)],
        &[write, Out(Data1, &[0; 3])],
        &[write, Out(Data1, &[0; 4]), Out(Data1, &[])],
        &[read, Out(Data1, &[0])],
        &[read, In(Data1), In(Data0)],
    ] {
        let mut f = source_sink(Speed::High);
        let responses: Vec<_> = tokens.iter().map(|&t| f.send(0, Control, t)).collect();
        assert_eq!(responses.last(), Some(&Response::Stall));
        f.expect(&[rules::CONTROL_STAGES]);
    }
}

#[test]
fn an_unknown_request_stalls_until_the_next() {
    let mut f = source_sink(Speed::Full);
    let unknown = Request::new(0xc0, 0x77, 0, 0, 1);
    let result = host::control(&mut f.bus, &ROOT, unknown, &[]);
    assert_eq!(result, Err(Response::Stall));
    assert_eq!(f.request(Request::new(0x80, 8, 0, 0, 1)), [1]);
}

#[test]
fn endpoints_exist_only_in_their_setting() {
    let mut f = Fixture::new(SourceSink::new(Speed::High).boxed(), 0);
    assert_eq!(f.send(BULK, Bulk, In(Data0)), Response::Silence);
    f.expect(&[rules::NO_SUCH_ENDPOINT]);
}

#[test]
fn tokens_suit_the_endpoint() {
    let mut f = source_sink(Speed::High);
    f.send(BULK, Control, Setup([0; 8]));
    f.send(BULK, Isochronous, In(Data0));
    f.send(ISOCHRONOUS, Interrupt, In(Data0));
    f.expect(&[rules::TRANSFER_TYPE; 3]);
}

#[test]
fn packets_fit_the_endpoint() {
    let mut f = source_sink(Speed::Full);
    assert_eq!(f.send(BULK, Bulk, Out(Data0, &[0; 64])), Response::Ack);
    f.send(BULK, Bulk, Out(Data1, &[0; 65]));
    f.expect(&[rules::PACKET_SIZE]);
}

#[test]
fn a_sink_checks_and_counts_its_data() {
    let device = SourceSink::new(Speed::High);
    let monitor = device.monitor();
    let mut f = Fixture::new(device.boxed(), 1);
    monitor.set_pattern(Pattern::Mod63);
    let mut packet = Pattern::Mod63.packet(512);
    f.send(BULK, Bulk, Out(Data0, &packet));
    f.expect(&[]);
    packet[511] ^= 1;
    f.send(BULK, Bulk, Out(Data1, &packet));
    f.expect(&[rules::DATA]);
    let (packets, bytes) = (2, 1024);
    assert_eq!(monitor.take_traffic(BULK), Traffic { packets, bytes });
}

#[test]
fn high_bandwidth_in_counts_down_and_has_three_packets() {
    let mut f = source_sink(Speed::High);
    for pid in [Data2, Data1, Data0] {
        let response = f.send(ISOCHRONOUS, Isochronous, In(Data0));
        assert_eq!(response, Response::Data(pid, vec![0; 1024]));
    }
    f.expect(&[]);
    f.send(ISOCHRONOUS, Isochronous, In(Data0));
    f.expect(&[rules::PERIODIC_PACKETS]);
}

#[test]
fn high_bandwidth_out_ends_with_its_count() {
    let mut f = source_sink(Speed::High);
    for (microframe, last, broken) in [(4, Data2, &[][..]), (8, Data0, &[rules::TOGGLE])] {
        f.bus.set_time(microframe);
        for pid in [MData, MData, last] {
            f.send(ISOCHRONOUS, Isochronous, Out(pid, &[0; 1024]));
        }
        f.expect(broken);
    }
}

#[test]
fn the_loopback_keeps_packets_apart() {
    let mut f = source_sink(Speed::Full);
    let mut send = |token| f.send(SourceSink::LOOPBACK, Bulk, token);
    send(Out(Data0, &[1, 2]));
    send(Out(Data1, &[]));
    assert_eq!(send(In(Data0)), Response::Data(Data0, vec![1, 2]));
    assert_eq!(send(In(Data1)), Response::Data(Data1, vec![]));
    assert_eq!(send(In(Data0)), Response::Nak);
}

#[test]
fn streams_are_separate_and_numbered_from_one() {
    let mut f = Fixture::new(StreamLoopback::new().boxed(), 0);
    let send = |f: &mut Fixture, stream, token| {
        let plain = transaction(ADDRESS, StreamLoopback::ENDPOINT, Bulk, token);
        f.bus.transact_at(&ROOT, &Transaction { stream, ..plain })
    };
    send(&mut f, 1, Out(Sequence(0), &[1]));
    send(&mut f, 16, Out(Sequence(1), &[16]));
    assert_eq!(f.bus.device(&ROOT).unwrap().ready_streams(0x81), [16, 1]);
    assert_eq!(send(&mut f, 2, In(Sequence(0))), Response::Nak);
    let response = send(&mut f, 16, In(Sequence(0)));
    assert_eq!(response, Response::Data(Sequence(0), vec![16]));
    f.expect(&[]);
    send(&mut f, 0, In(Sequence(1)));
    send(&mut f, 17, In(Sequence(1)));
    f.expect(&[rules::STREAM_ID; 2]);
}

#[test]
fn a_fault_hits_the_chosen_packet() {
    let data = |pid| Response::Data(pid, vec![0; 64]);
    let babble = Response::Data(Data1, vec![0xbb; 68]);
    for (fault, hit, after) in [
        (PacketFault::Stall, Response::Stall, Response::Stall),
        (PacketFault::Babble, babble, data(Data1)),
        (
            PacketFault::TransactionError,
            Response::Corrupt,
            data(Data1),
        ),
        (PacketFault::Silence, Response::Silence, data(Data1)),
        (PacketFault::Nak, Response::Nak, data(Data1)),
        (
            PacketFault::Disconnect,
            Response::Silence,
            Response::Silence,
        ),
    ] {
        let mut f = source_sink(Speed::Full);
        f.bus.port_mut(&ROOT).unwrap().inject(Injection {
            fault,
            endpoint: BULK | 0x80,
            skip: 1,
            times: 1,
        });
        assert_eq!(f.send(BULK, Bulk, Out(Data0, &[])), Response::Ack);
        let responses = [Data0, Data1, Data1].map(|pid| f.send(BULK, Bulk, In(pid)));
        assert_eq!(responses, [data(Data0), hit, after]);
        assert_eq!(f.bus.port_mut(&ROOT).unwrap().clear_faults(), 1);
    }
}

#[test]
fn remote_wake_needs_leave() {
    let mut f = source_sink(Speed::High);
    for allowed in [false, true] {
        f.request(Request::new(0, if allowed { 3 } else { 1 }, 1, 0, 0));
        f.bus.port_mut(&ROOT).unwrap().suspend();
        assert_eq!(f.send(BULK, Bulk, In(Data0)), Response::Silence);
        let port = f.bus.port_mut(&ROOT).unwrap();
        assert_eq!((port.request_wake(), port.is_waking()), (allowed, allowed));
        port.resume();
    }
}
