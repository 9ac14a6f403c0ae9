// SPDX-License-Identifier: GPL-2.0

//! Breaks the rules for registers, event rings and the command ring.

use model_base::Dma;
use model_base::usb::Speed;
use xhci_model::Profile;

use crate::device::{BULK_IN, Device, bench, normal};
use crate::host::*;
use crate::trbs::*;

fn prepared() -> Host {
    Host::prepared(Profile::modern())
}

/// Runs the controller after `edit` has had the address of the scratchpad table.
fn with_scratchpads(edit: impl Fn(&Host, u64)) -> Host {
    let mut host = Host::prepared(Profile::awkward());
    edit(&host, host.load(host.dcbaa));
    host.start();
    host
}

breaking! {
    RegisterAccess: fn quadword_write() {
        let mut host = prepared();
        host.machine.write(DCBAAP, 8, host.dcbaa);
        host
    }
    RegisterAccess: fn write_to_a_port_of_no_protocol() {
        let mut host = Host::running(Profile::awkward());
        host.write_port(3, 0);
        host
    }
    SplitWrite: fn high_dword_first() {
        let mut host = prepared();
        host.write(DCBAAP + 4, 1);
        host
    }
    SplitWrite: fn low_dword_alone() {
        let mut host = prepared();
        host.write(DCBAAP, 0x1000);
        host.start();
        host
    }
    ReservedBits: fn reserved_bit_cleared() {
        let mut host = Host::prepared(Profile::awkward());
        host.write(CONFIG, 8);
        host
    }
    NotReady: fn write_after_hcrst_but_before_cnr() {
        let mut host = prepared();
        host.write(USBCMD, RESET);
        host.poll(USBCMD, RESET, 0);
        host.write(CONFIG, 8);
        host
    }
    NotHalted: fn reset_without_waiting_for_the_halt() {
        let mut host = Host::modern();
        host.write(USBCMD, 0);
        host.write(USBCMD, RESET);
        host
    }
    NotHalted: fn d3_while_running() {
        let mut host = Host::modern();
        host.set_power_state(3);
        host
    }
    RunWithoutSetup: fn run_without_slots() {
        let mut host = prepared();
        host.write(CONFIG, 0);
        host.start();
        host
    }
    Scratchpad: fn high_bits_of_the_scratchpad_count_ignored() {
        with_scratchpads(|host, table| host.store(table + 8 * 5, 0))
    }
    Scratchpad: fn scratchpad_aligned_to_the_wrong_page_size() {
        with_scratchpads(|host, table| host.store(table, host.load(table) + 4096))
    }
    ScratchpadEdited: fn scratchpad_reused() {
        let mut host = Host::modern();
        host.store(host.load(host.load(host.dcbaa)), 0);
        host.command(Host::no_op());
        host
    }
    RestoreRegisters: fn restore_without_the_registers() {
        let mut host = Host::modern();
        host.sleep();
        assert!(!host.restore());
        host
    }
    StaleCommand: fn link_cycle_bit_survives_the_wipe() {
        let mut host = Host::modern();
        host.sleep();
        host.wipe_command_ring();
        let link = host.commands.link_address() + 12;
        host.memory.write_u32(link, host.memory.read_u32(link) | 1);
        host.program();
        host.restore();
        host
    }
    EventRingTable: fn erstba_zeroed() {
        let mut host = prepared();
        host.write_wide(ERSTBA, 0);
        host
    }
    EventRingTable: fn more_segments_than_erst_max() {
        let mut host = Host::prepared(Profile::minimal());
        host.write(ERSTSZ, 2);
        host.write_wide(ERSTBA, host.event_table);
        host
    }
    EventRingTable: fn segment_too_small() {
        let mut host = prepared();
        host.store(host.event_table + 8, 15);
        host.write_wide(ERSTBA, host.event_table);
        host
    }
    EventDequeue: fn erdp_beyond_the_last_event() {
        let mut host = Host::modern();
        host.write_wide(ERDP, host.event_ring + 16);
        host
    }
    EventSegmentIndex: fn erdp_without_the_segment_index() {
        let mut host = Host::modern();
        for _ in 0..SEGMENT_TRBS {
            host.command(Host::no_op());
        }
        host.write_wide(ERDP, host.event_dequeue() & !7);
        host
    }
    InterrupterTarget: fn interrupter_without_a_ring() {
        let (mut host, mut device) = bench(Speed::High);
        let trb = normal(&mut host, 512).for_interrupter(1);
        device.start(&mut host, BULK_IN, &[trb]);
        host
    }
    CommandTrb: fn transfer_trb_on_the_command_ring() {
        let mut host = Host::modern();
        host.command(Trb::new(NO_OP, 0, 0));
        host
    }
    CommandRingPointer: fn abort_with_a_null_pointer() {
        let mut host = Host::modern();
        host.command(Host::no_op());
        host.write_wide(CRCR, ABORT);
        host
    }
    CommandRingPointer: fn running_ring_moved() {
        let mut host = Host::modern();
        host.command(Host::no_op());
        host.write_wide(CRCR, host.commands.base | 1);
        host
    }
}

#[test]
fn a_buffer_outside_ram_names_its_endpoint_and_trb() {
    let (mut host, mut device) = bench(Speed::High);
    let trb = device.start(&mut host, BULK_IN, &[Trb::new(NORMAL, 0x1000, 512)])[0];
    let violations = host.machine.board.violations.take();
    let message =
        format!("dma-outside-ram, slot 1 endpoint ID 3, descriptor {trb:#x}: 512 bytes at 0x1000");
    assert_eq!(
        Vec::from_iter(violations.iter().map(ToString::to_string)),
        [message]
    );
}

#[test]
fn a_buffer_above_4_gib_is_beyond_a_32_bit_controller() {
    let mut host = Host::running(Profile::minimal());
    let mut device = Device::source_sink(&mut host, Speed::High);
    device.start(&mut host, BULK_IN, &[Trb::new(NORMAL, HIGH_RAM, 512)]);
    host.expect_violation(Dma::BEYOND_MASK);
    assert_ne!(host.read(USBSTS) & SYSTEM_ERROR, 0);
}
