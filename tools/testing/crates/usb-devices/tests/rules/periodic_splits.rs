// SPDX-License-Identifier: GPL-2.0

//! The periodic pipeline and the frame budget.

use model_base::usb::Pid::{Data0, MData};
use model_base::usb::SplitPart::{All, Begin, End, Middle};
use model_base::usb::SplitPhase::{Complete, Start};
use model_base::usb::Token::{In, Out};
use model_base::usb::TransferType::{Interrupt, Isochronous};
use model_base::usb::{Endpoint, Response, Speed, Transaction, TransferType};
use usb_devices::{Hub, SourceSink, Traffic, rules};

use crate::{Fixture, START, transaction};

/// A single-TT hub with an IN endpoint 1 of each type and size, from port 1.
fn sources(endpoints: &[(TransferType, u16)]) -> Fixture {
    let hub = Fixture::new(Hub::single_tt(15).boxed(), 0);
    (1..).zip(endpoints).fold(hub, |f, (port, &(kind, size))| {
        let device = SourceSink::with_endpoints(Speed::Full, &[Endpoint::new(0x81, kind, size, 1)]);
        f.with_child(port, device.boxed())
    })
}

fn read(port: u8, kind: TransferType) -> Transaction<'static> {
    transaction(10 + port, 1, kind, In(Data0))
}

fn write(data: &[u8]) -> Transaction<'_> {
    transaction(11, SourceSink::ISOCHRONOUS, Isochronous, Out(Data0, data))
}

#[test]
fn a_result_is_there_two_microframes_after_the_start() {
    for (microframe, response, broken) in [
        (2, Response::Nyet, &[rules::COMPLETE_EARLY][..]),
        (3, Response::Data(Data0, vec![0; 8]), &[]),
        (4, Response::Err, &[rules::COMPLETE_LATE]),
    ] {
        let mut f = sources(&[(Interrupt, 8)]);
        f.split(START, 1, &read(1, Interrupt));
        assert_eq!(f.split(Complete, microframe, &read(1, Interrupt)), response);
        f.expect(broken);
    }
}

#[test]
fn the_largest_isochronous_in_arrives_in_pieces_into_the_next_frame() {
    let mut f = sources(&[(Isochronous, 1023)]);
    f.split(START, 0, &read(1, Isochronous));
    let mut total = 0;
    for microframe in 2..=8 {
        let Response::Data(pid, data) = f.split(Complete, microframe, &read(1, Isochronous)) else {
            panic!("no data in microframe {microframe}");
        };
        assert_eq!(pid, if microframe < 8 { MData } else { Data0 });
        assert!(data.len() <= 188);
        total += data.len();
    }
    assert_eq!(total, 1023);
}

#[test]
fn complete_splits_go_on_to_the_end() {
    let mut f = sources(&[(Isochronous, 200)]);
    for frame in 0..3 {
        f.split(START, 8 * frame, &read(1, Isochronous));
        f.split(Complete, 8 * frame + 2, &read(1, Isochronous));
    }
    f.expect(&[]);
    f.split(START, 24, &read(1, Isochronous));
    f.expect(&[rules::COMPLETE_MISSING]);
}

#[test]
fn microframe_7_has_no_start() {
    let mut f = sources(&[(Interrupt, 8)]);
    f.split(START, 6, &read(1, Interrupt));
    f.expect(&[]);
    f.split(START, 15, &read(1, Interrupt));
    f.expect(&[rules::START_MICROFRAME]);
}

#[test]
fn a_microframe_has_16_starts() {
    let mut f = sources(&[(Interrupt, 1)]);
    for _ in 0..16 {
        f.split(START, 0, &read(1, Interrupt));
    }
    f.expect(&[]);
    f.split(START, 0, &read(1, Interrupt));
    f.expect(&[rules::TOO_MANY_STARTS]);
}

#[test]
fn a_transaction_waits_less_than_three_microframes() {
    for (microframe, broken) in [(0, &[rules::PIPELINE_OVERRUN][..]), (1, &[])] {
        let mut f = sources(&[(Isochronous, 576), (Interrupt, 8)]);
        f.split(START, 0, &read(1, Isochronous));
        f.split(START, microframe, &read(2, Interrupt));
        f.expect(broken);
    }
}

#[test]
fn a_frame_has_900_microseconds_with_bit_stuffing() {
    // Without stuffing, these three would take 800 µs.
    let mut f = sources(&[(Isochronous, 1023), (Interrupt, 64), (Interrupt, 64)]);
    for frame in [0, 8] {
        f.split(START, frame, &read(1, Isochronous));
        f.split(START, frame + 5, &read(2, Interrupt));
    }
    f.expect(&[]);
    f.split(START, 13, &read(3, Interrupt));
    f.expect(&[rules::FRAME_BUDGET]);
}

#[test]
fn a_transaction_ends_within_its_frame() {
    for (microframe, broken) in [(4, &[][..]), (5, &[rules::FRAME_BUDGET])] {
        let mut f = sources(&[(Isochronous, 576)]);
        f.split(START, microframe, &read(1, Isochronous));
        f.expect(broken);
    }
}

#[test]
fn the_pieces_of_an_isochronous_out_make_one_packet() {
    let device = SourceSink::new(Speed::Full);
    let monitor = device.monitor();
    let mut f = sources(&[]).with_child(1, device.boxed());
    f.split(Start(Begin), 1, &write(&[0; 188]));
    f.split(Start(End), 2, &write(&[0; 12]));
    let (packets, bytes) = (1, 200);
    let traffic = monitor.take_traffic(SourceSink::ISOCHRONOUS);
    assert_eq!(traffic, Traffic { packets, bytes });
}

#[test]
fn the_pieces_of_an_isochronous_out_are_full_and_follow_each_other() {
    for pieces in [
        &[(All, 0, 189)][..],
        &[(Begin, 0, 187)],
        &[(Middle, 0, 188)],
        &[(Begin, 0, 188), (End, 0, 1)],
        &[(Begin, 0, 188), (End, 2, 1)],
        &[(Begin, 0, 188), (All, 1, 1)],
    ] {
        let mut f = sources(&[]).with_child(1, SourceSink::new(Speed::Full).boxed());
        for &(part, microframe, length) in pieces {
            f.split(Start(part), microframe, &write(&vec![0; length]));
        }
        f.expect(&[rules::ISOCHRONOUS_PIECES]);
    }
}
