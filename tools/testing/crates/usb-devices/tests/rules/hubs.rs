// SPDX-License-Identifier: GPL-2.0

//! Hub ports, and control and bulk splits.

use model_base::usb::Pid::{Data0, Data1};
use model_base::usb::SplitPhase::Complete;
use model_base::usb::Token::In;
use model_base::usb::TransferType::{Bulk, Interrupt};
use model_base::usb::{Bus, Injection, PacketFault, Response, Speed, Split, Transaction};
use usb_devices::{Hub, Request, SourceSink, rules};

use crate::{ADDRESS, Fixture, ROOT, START, transaction};

fn populated(hub: Hub, setting: u8) -> Fixture {
    (1..=3).fold(Fixture::new(hub.boxed(), setting), |f, port| {
        f.with_child(port, SourceSink::new(Speed::Full).boxed())
    })
}

fn read(port: u8) -> Transaction<'static> {
    transaction(10 + port, SourceSink::BULK, Bulk, In(Data0))
}

fn clear_tt_buffer(port: u16, translator: u16) -> Request {
    let bulk_in_1 = 0x9001;
    Request::new(0x23, 8, bulk_in_1 | ((10 + port) << 4), translator, 0)
}

fn port_feature(f: &mut Fixture, set: bool, feature: u16) {
    f.request(Request::new(0x23, if set { 3 } else { 1 }, feature, 2, 0));
}

/// `wPortChange` and `wPortStatus` of port 2.
fn port_status(f: &mut Fixture) -> u32 {
    let bytes = f.request(Request::new(0xa3, 0, 0, 2, 4));
    u32::from_le_bytes(bytes.try_into().unwrap())
}

#[test]
fn a_port_reports_connection_reset_and_over_current() {
    let mut f = Fixture::new(Hub::single_tt(4).boxed(), 0);
    (f.bus).plug(&ROOT.child(2), SourceSink::new(Speed::Low).boxed());
    assert_eq!(f.send(1, Interrupt, In(Data0)), Response::Nak);
    port_feature(&mut f, true, 8);
    let changes = f.send(1, Interrupt, In(Data0));
    assert_eq!(changes, Response::Data(Data0, vec![1 << 2]));
    assert_eq!(port_status(&mut f), 0x0001_0301);

    port_feature(&mut f, false, 16);
    port_feature(&mut f, true, 4);
    assert_eq!(port_status(&mut f), 0x0000_0311);
    f.bus.set_time(80);
    assert_eq!(port_status(&mut f), 0x0010_0303);

    port_feature(&mut f, false, 20);
    (f.bus.port_mut(&ROOT.child(2)).unwrap()).set_over_current(true);
    assert_eq!(port_status(&mut f), 0x0008_0008);
}

#[test]
fn a_super_speed_port_enables_itself() {
    let mut f = Fixture::new(Hub::super_speed(4).boxed(), 0);
    port_feature(&mut f, true, 8);
    assert_eq!(port_status(&mut f), 0x0000_02a0);
    (f.bus).plug(&ROOT.child(2), SourceSink::new(Speed::Super).boxed());
    assert_eq!(port_status(&mut f), 0x0001_0203);
}

#[test]
fn a_slow_device_needs_splits_with_its_hub_port_and_speed() {
    let mut f = populated(Hub::single_tt(4), 0);
    assert_eq!(f.bus.transact(&read(1)), Response::Silence);
    f.expect(&[Bus::NEEDS_SPLIT]);
    for (hub, port, speed, rule) in [
        (9, 1, Speed::Full, Bus::SPLIT_TARGET),
        (ADDRESS, 2, Speed::Full, Bus::SPLIT_TARGET),
        (ADDRESS, 1, Speed::Low, rules::SPLIT_SPEED),
    ] {
        let split = Split {
            hub,
            port,
            speed,
            phase: START,
            microframe: 0,
        };
        assert_eq!(f.bus.split(&split, &read(1)), Response::Silence);
        f.expect(&[rule]);
    }
}

#[test]
fn a_complete_split_collects_one_start_split() {
    let mut f = populated(Hub::single_tt(4), 0);
    assert_eq!(f.split(START, 0, &read(1)), Response::Ack);
    assert_eq!(f.split(Complete, 0, &read(1)), Response::Nyet);
    let data = Response::Data(Data0, vec![0; 64]);
    assert_eq!(f.split(Complete, 1, &read(1)), data);
    f.expect(&[]);
    assert_eq!(f.split(Complete, 2, &read(1)), Response::Stall);
    f.expect(&[rules::COMPLETE_WITHOUT_START]);
}

#[test]
fn each_translator_has_two_buffers() {
    for (setting, third) in [(0, Response::Nak), (1, Response::Ack)] {
        let mut f = populated(Hub::multi_tt(4), setting);
        let responses = [1, 2, 3].map(|port| f.split(START, 0, &read(port)));
        assert_eq!(responses, [Response::Ack, Response::Ack, third]);
    }
}

#[test]
fn an_abandoned_split_is_cleared_on_its_own_translator() {
    for (clear, broken) in [
        (clear_tt_buffer(2, 2), &[][..]),
        (clear_tt_buffer(2, 1), &[rules::STALE_BUFFER]),
        (clear_tt_buffer(1, 2), &[rules::STALE_BUFFER]),
    ] {
        let mut f = populated(Hub::multi_tt(4), 1);
        f.split(START, 0, &read(2));
        f.request(clear);
        f.split(START, 8, &read(2));
        f.expect(broken);
    }
}

#[test]
fn an_error_keeps_the_buffer_and_a_stall_frees_it() {
    for (fault, broken) in [
        (PacketFault::Stall, &[][..]),
        (PacketFault::TransactionError, &[rules::STALE_BUFFER]),
    ] {
        let mut f = populated(Hub::single_tt(4), 0);
        f.bus.port_mut(&ROOT.child(1)).unwrap().inject(Injection {
            fault,
            endpoint: 0x81,
            skip: 0,
            times: 1,
        });
        f.split(START, 0, &read(1));
        f.split(Complete, 1, &read(1));
        f.split(START, 2, &read(1));
        f.expect(broken);
    }
}

#[test]
fn a_controller_that_hides_its_splits_can_strand_a_buffer() {
    let mut f = populated(Hub::single_tt(4), 0);
    let at = ROOT.child(2);
    f.bus.strand_tt_buffer(&at, &read(2));
    f.request(clear_tt_buffer(2, 1));
    f.bus.transact_at(&at, &read(2));
    f.expect(&[]);
    let next = transaction(12, SourceSink::BULK, Bulk, In(Data1));
    f.bus.strand_tt_buffer(&at, &next);
    f.bus.transact_at(&at, &next);
    f.expect(&[rules::STALE_BUFFER]);
}
