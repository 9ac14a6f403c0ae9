// SPDX-License-Identifier: GPL-2.0

//! Breaks the rules for what goes on a transfer ring.

use model_base::usb::Speed;
use xhci_model::Profile;

use crate::device::*;
use crate::host::{HIGH_RAM, Host, MFINDEX};
use crate::trbs::*;

/// Memory that the test driver does not reach, on a 64 KiB boundary.
const BUFFER: u64 = HIGH_RAM + (2 << 20);

fn data(length: u32) -> Trb {
    Trb::new(NORMAL, BUFFER, length)
}

fn isoch(length: u32) -> Trb {
    Trb::new(ISOCH, BUFFER, length).with(IOC)
}

/// Queues TRBs on a high-speed device.
fn queue(id: u8, trbs: &[Trb]) -> Host {
    let (mut host, mut device) = bench(Speed::High);
    device.start(&mut host, id, trbs);
    host
}

/// Reads the device descriptor with stages that `edit` has spoilt.
fn get_descriptor(edit: impl Fn(&mut [Trb])) -> Host {
    let mut stages = control_stages(0x80, 6, 0x100, 0, 18, BUFFER);
    edit(&mut stages);
    queue(CONTROL, &stages)
}

/// Queues a TD of two TRBs around the link, and lets `edit` change the link's control dword.
fn around_link(first: Trb, second: Trb, edit: impl Fn(u32) -> u32) -> Host {
    let (mut host, mut device) = bench(Speed::High);
    let ring = device.ring(BULK_IN);
    ring.pad(1);
    let link = ring.link_address() + 12;
    device.doorbell(&mut host, BULK_IN);
    host.machine.run(2);
    for trb in [first, second] {
        device.ring(BULK_IN).push(trb);
    }
    host.memory
        .write_u32(link, edit(host.memory.read_u32(link)));
    device.doorbell(&mut host, BULK_IN);
    host
}

/// Queues isochronous TDs for frames that are so far ahead.
fn in_frames(profile: Profile, distances: &[u32]) -> Host {
    let mut host = Host::running(profile);
    let mut device = Device::source_sink(&mut host, Speed::Full);
    let now = host.read(MFINDEX) / 8;
    let tds: Vec<_> = distances
        .iter()
        .map(|ahead| isoch(200).in_frame(now + ahead))
        .collect();
    device.start(&mut host, ISOCH_IN, &tds);
    host
}

breaking! {
    TrbType: fn normal_td_on_a_control_ring() {
        queue(CONTROL, &[data(8)])
    }
    TrbType: fn no_op_within_a_td() {
        queue(BULK_IN, &[data(512).with(CHAIN), Trb::new(NO_OP, 0, 0)])
    }
    IncompleteTd: fn first_trb_handed_over_first_without_a_doorbell() {
        let (host, mut device) = bench(Speed::High);
        device.ring(BULK_IN).push(data(512).with(CHAIN).td_size(1));
        host
    }
    IncompleteTd: fn setup_handed_over_before_the_status() {
        queue(CONTROL, &control_stages(0, 9, 1, 0, 0, 0)[..1])
    }
    BufferBoundary: fn buffer_across_64_kib() {
        queue(BULK_IN, &[Trb::new(NORMAL, BUFFER - 256, 512)])
    }
    ImmediateData: fn immediate_data_for_a_read() {
        queue(BULK_IN, &[Trb::new(NORMAL, 0, 8).with(IMMEDIATE)])
    }
    ImmediateData: fn nine_immediate_bytes() {
        queue(BULK_OUT, &[Trb::new(NORMAL, 0, 9).with(IMMEDIATE)])
    }
    LinkChain: fn unchained_link_within_a_td() {
        around_link(data(512).with(CHAIN).td_size(1), data(512), |link| link & !CHAIN)
    }
    LinkChain: fn chained_link_between_tds() {
        around_link(data(512), data(512), |link| link | CHAIN)
    }
    LinkAlignment: fn link_within_a_packet() {
        around_link(data(500).with(CHAIN).td_size(2), data(524), |link| link)
    }
    EndlessRing: fn link_to_itself() {
        let (mut host, mut device) = bench(Speed::High);
        let link = Trb::new(LINK, device.ring(BULK_IN).enqueue, 0);
        device.start(&mut host, BULK_IN, &[link]);
        host
    }
    EndlessRing: fn chain_that_bites_its_tail() {
        let (mut host, mut device) = bench(Speed::High);
        let link = Trb::new(LINK, device.ring(BULK_IN).enqueue, 0).with(CHAIN);
        device.start(&mut host, BULK_IN, &[data(512).with(CHAIN), link]);
        host
    }
    TdSize: fn td_size_rounded_the_wrong_way() {
        queue(BULK_IN, &[data(600).with(CHAIN).td_size(1), data(500)])
    }
    TdSize: fn td_size_on_the_last_trb() {
        queue(BULK_IN, &[data(512).td_size(1)])
    }
    SetupStage: fn no_transfer_type() {
        get_descriptor(|stages| stages[0].control &= !(3 << 16))
    }
    ControlStages: fn status_in_the_direction_of_the_data() {
        get_descriptor(|stages| stages[2].control |= STAGE_IN)
    }
    ControlStages: fn data_stage_longer_than_the_request() {
        get_descriptor(|stages| stages[1].status += 1)
    }
    IsochLength: fn more_than_an_interval_holds() {
        queue(ISOCH_OUT, &[isoch(3 * 1024 + 1).with(ASAP)])
    }
    BurstCount: fn no_last_burst_packet_count() {
        queue(ISOCH_OUT, &[isoch(2048).with(ASAP)])
    }
    FrameId: fn frame_within_the_threshold() {
        in_frames(Profile::awkward(), &[2])
    }
    FrameId: fn frame_too_far_ahead() {
        in_frames(Profile::modern(), &[896])
    }
    FrameIdMidStream: fn second_frame_id_without_cfc() {
        in_frames(Profile::classic(), &[4, 5])
    }
    OwnedTrbEdited: fn queued_td_cancelled_without_a_stop() {
        let (mut host, mut device) = bench(Speed::High);
        device.transfer(&mut host, LOOP_IN, 512);
        let second = device.transfer(&mut host, LOOP_IN, 512);
        Trb::new(NO_OP, 0, 0).store(&host.memory, second, true);
        device.stop(&mut host, LOOP_IN);
        host
    }
    OwnedTrbEdited: fn running_td_redirected() {
        let (mut host, mut device) = bench(Speed::High);
        let trb = device.transfer(&mut host, LOOP_IN, 512);
        host.store(trb, BUFFER);
        host
    }
    OwnedTrbEdited: fn hung_command_made_a_no_op_before_the_abort() {
        let mut host = Host::modern();
        host.inject(model_base::Fault::CommandHangs { abortable: true });
        let command = host.submit(Trb::command(xhci_model::Command::EnableSlot, 0, 0));
        host.machine.run(2);
        Host::no_op().store(&host.memory, command, true);
        host.write_wide(crate::host::CRCR, command | crate::host::ABORT);
        host
    }
}
