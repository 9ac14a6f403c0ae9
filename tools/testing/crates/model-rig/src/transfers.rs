// SPDX-License-Identifier: GPL-2.0

//! What `usbtest` leaves out: data that differs from packet to packet, short reads, a second
//! control endpoint, a reset, high-bandwidth interrupt endpoints and streams.

use agent::session::Order;
use agent::usbfs::{IN, Urb};
use anyhow::{Context, Result, ensure};
use model_base::usb::{Endpoint, Speed, TransferType};
use usb_devices::{Pattern, SourceSink, StreamLoopback};

use crate::{Feature, Place, Rig, Session, Specimen};

const LOOPBACK: u8 = SourceSink::LOOPBACK;

/// Data that differs for each seed and each length.
pub(crate) fn random(seed: usize, length: usize) -> Vec<u8> {
    pattern::Pattern(((seed as u64) << 32) + length as u64).bytes(0, length)
}

pub(crate) fn expect_data(found: &[u8], expected: &[u8]) -> Result<()> {
    let (length, wanted) = (found.len(), expected.len());
    ensure!(length == wanted, "{length} bytes came, not {wanted}");
    let wrong = found.iter().zip(expected).position(|(a, b)| a != b);
    wrong.map_or(Ok(()), |at| {
        Err(anyhow::anyhow!("byte {at} of {length} is wrong"))
    })
}

/// The URBs that write `data` to the control buffer and read it back, with room to spare.
pub(crate) fn control_pair(endpoint: u8, data: &[u8]) -> [Urb; 2] {
    let urb = |(kind, code), data| Urb::control(kind, code, 0, 0, data).on_endpoint(endpoint);
    [
        urb(SourceSink::WRITE_BUFFER, data.to_vec()),
        urb(SourceSink::READ_BUFFER, vec![0; data.len() + 100]),
    ]
}

/// Writes to the control buffer and reads it back.
pub fn control_echo(session: &Session, endpoint: u8, length: usize) -> Result<()> {
    let data = random(endpoint.into(), length);
    let [write, read] = control_pair(endpoint, &data);
    session.transfer(write)?.success()?;
    expect_data(&session.transfer(read)?.success()?, &data)
        .with_context(|| format!("control endpoint {endpoint}"))
}

/// Sends data through the loopback, into a read that waits for it and ends short.
pub fn bulk_echo(session: &Session, packet: usize, length: usize) -> Result<()> {
    let data = random(0, length);
    let room = length.next_multiple_of(packet) + 40 * packet;
    let read = session.submit(Urb::bulk(LOOPBACK | IN, vec![0; room]))?;
    session.submit(Urb::bulk(LOOPBACK, data.clone()).zero_packet())?;
    for _ in 0..2 {
        let completion = session.reap()?;
        let what = if completion.id == read {
            "read"
        } else {
            "write"
        };
        (completion
            .success()
            .and_then(|moved| expect_data(&moved, &data)))
        .with_context(|| format!("loopback {what} of {length} bytes"))?;
    }
    Ok(())
}

/// Reads that end short complete in order, and one that fails for it does not lose the next.
fn short_reads(session: &Session, packet: usize) -> Result<()> {
    let messages = [(packet + 1, 0), (3, libc::EREMOTEIO), (2 * packet + 5, 0)];
    for (length, _) in messages {
        let write = Urb::bulk(LOOPBACK, random(1, length));
        session.transfer(write)?.success()?;
    }
    for (length, error) in messages {
        let read = Urb::bulk(LOOPBACK | IN, vec![0; 24 << 10]);
        let read = if error == 0 {
            read
        } else {
            read.short_not_ok()
        };
        expect_data(
            &session.transfer(read)?.ended_with(error)?,
            &random(1, length),
        )?;
    }

    for _ in messages {
        session.submit(Urb::bulk(LOOPBACK | IN, vec![0; 24 << 10]))?;
    }
    let mut writes = Vec::new();
    for (length, _) in messages {
        writes.push(session.submit(Urb::bulk(LOOPBACK, random(2, length)))?);
    }
    let mut lengths = messages.iter().map(|(length, _)| *length);
    for _ in 0..2 * messages.len() {
        let completion = session.reap()?;
        let is_read = !writes.contains(&completion.id);
        let data = completion.success()?;
        if is_read {
            expect_data(&data, &random(2, lengths.next().context("too many reads")?))?;
        }
    }
    Ok(())
}

/// Moves data through the loopback and both control endpoints, before and after a reset. Where the
/// profile and the driver allow it, the buffers must lie above 4 GiB.
pub fn echoes(rig: &Rig, specimen: &Specimen) -> Result<()> {
    let session = rig.open(&specimen.plugged, 1)?;
    for endpoint in [0, SourceSink::CONTROL] {
        let packet = specimen.max_packet(endpoint)?;
        control_echo(&session, endpoint, 3 * packet)?;
        control_echo(&session, endpoint, packet + 1)?;
    }
    let packet = specimen.max_packet(LOOPBACK).ok();
    if let Some(packet) = packet {
        rig.model.with(|board| board.dma.take_highest_address());
        for length in [0, 2 * packet, 100 * packet + 1] {
            bulk_echo(&session, packet, length)?;
        }
        let highest = rig.model.with(|board| board.dma.take_highest_address());
        ensure!(
            highest >> 32 != 0 || !rig.supports(Feature::HighBuffers),
            "no buffer lay above {highest:#x}"
        );
        short_reads(&session, packet).context("short reads")?;
    }

    session.order(Order::Reset)?;
    session.order(Order::SetInterface(1))?;
    control_echo(&session, SourceSink::CONTROL, 20).context("after a reset")?;
    if let Some(packet) = packet {
        bulk_echo(&session, packet, packet + 1).context("after a reset")?;
    }
    session.close()
}

/// Moves data on high-speed interrupt endpoints that have several packets in a microframe, and on
/// some with the shortest period and with a long one.
pub fn chosen_endpoints(rig: &Rig) -> Result<()> {
    let endpoint = |address, max_packet, interval, max_burst| Endpoint {
        max_burst,
        ..Endpoint::new(address, TransferType::Interrupt, max_packet, interval)
    };
    let endpoints = [
        endpoint(0x81, 1024, 4, 2),
        endpoint(0x01, 700, 5, 1),
        endpoint(0x82, 8, 1, 0),
        endpoint(0x0f, 64, 9, 0),
    ];
    let device = SourceSink::with_endpoints(Speed::High, &endpoints);
    rig.with_this_device(device, Place::Root, |specimen| {
        specimen.monitor.set_pattern(Pattern::Mod63);
        let session = rig.open(&specimen.plugged, 1)?;
        for endpoint in endpoints {
            let (address, packets) = (endpoint.address, 2 * endpoint.packets_per_interval() + 1);
            let data = (Pattern::Mod63.packet(endpoint.max_packet.into())).repeat(packets as usize);
            let completion = session.transfer(Urb::interrupt(address, data.clone()))?;
            expect_data(&completion.success()?, &data)?;
            let seen = specimen.monitor.take_traffic(address).packets;
            ensure!(
                seen == u64::from(packets),
                "{address:#x} saw {seen} packets"
            );
        }
        session.close()
    })
}

/// Keeps reads waiting on several streams, cancels one, and feeds the others in another order.
/// It does nothing unless the profile and the driver have streams.
pub fn streams(rig: &Rig) -> Result<()> {
    const ENDPOINT: u8 = StreamLoopback::ENDPOINT;

    if !rig.supports(Feature::Streams) {
        return Ok(());
    }
    let plugged = rig.plug(StreamLoopback::new().boxed())?;
    let session = rig.open(&plugged, 0)?;
    session.order(Order::SetStreams(ENDPOINT, 8))?;
    let mut reads = Vec::new();
    for stream in [1, 2, 5, 8] {
        let read = Urb::bulk(ENDPOINT | IN, vec![0; 8192]).on_stream(stream);
        reads.push((stream, session.submit(read)?));
    }
    session.order(Order::Cancel(reads.remove(1).1))?;
    session.reap()?.ended_with(libc::ENOENT)?;

    for (stream, read) in reads.into_iter().rev() {
        let data = random(stream.into(), 3000 + usize::from(stream));
        let write = session.submit(Urb::bulk(ENDPOINT, data.clone()).on_stream(stream))?;
        for _ in 0..2 {
            let completion = session.reap()?;
            let is_ours = [read, write].contains(&completion.id);
            ensure!(is_ours, "stream {stream} ended the read of another");
            expect_data(&completion.success()?, &data)?;
        }
    }
    session.order(Order::SetStreams(ENDPOINT, 0))?;
    session.close()?;
    rig.unplug(&plugged)
}
