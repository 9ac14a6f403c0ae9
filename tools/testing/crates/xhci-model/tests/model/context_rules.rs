// SPDX-License-Identifier: GPL-2.0

//! Breaks the rules for slots and contexts.

use model_base::usb::Speed;
use usb_devices::SourceSink;
use xhci_model::{Command, Profile};

use crate::device::*;
use crate::host::Host;
use crate::trbs::Trb;

fn plugged(host: &mut Host, speed: Speed) -> Device {
    Device::plugged(host, SourceSink::new(speed).boxed())
}

/// Addresses a high-speed device with an input context that `edit` has spoilt.
fn address(edit: impl Fn(&mut Input)) -> Host {
    let mut host = Host::modern();
    let mut device = plugged(&mut host, Speed::High);
    edit(&mut device.input);
    device.send(&mut host, Command::AddressDevice);
    host
}

/// The same for a device behind a hub, and for the hub's Configure Endpoint.
fn address_behind_hub(edit_hub: impl Fn(&mut Input), edit: impl Fn(&mut Input)) -> Host {
    let mut host = Host::modern();
    let mut hub = Device::hub(&mut host);
    edit_hub(&mut hub.input);
    let hub = hub.configured(&mut host, 0);
    let mut device = Device::behind(&mut host, &hub);
    edit(&mut device.input);
    device.send(&mut host, Command::AddressDevice);
    host
}

fn configure_on(profile: Profile, speed: Speed, edit: impl Fn(&mut Input)) -> Host {
    let mut host = Host::running(profile);
    let mut device = plugged(&mut host, speed).addressed(&mut host);
    edit(&mut device.input);
    device.send(&mut host, Command::ConfigureEndpoint);
    host
}

fn configure(edit: impl Fn(&mut Input)) -> Host {
    configure_on(Profile::modern(), Speed::High, edit)
}

fn configure_streams(profile: Profile, edit: impl Fn(&mut Input)) -> Host {
    let mut host = Host::running(profile);
    let (mut device, _) = Device::with_streams(&mut host);
    edit(&mut device.input);
    device.send(&mut host, Command::ConfigureEndpoint);
    host
}

breaking! {
    SlotState: fn command_for_a_disabled_slot() {
        let mut host = Host::modern();
        host.command(Trb::command(Command::DisableSlot, 3, 0));
        host
    }
    SlotState: fn configure_before_address() {
        let mut host = Host::modern();
        plugged(&mut host, Speed::High).send(&mut host, Command::ConfigureEndpoint);
        host
    }
    ContextPointer: fn input_context_across_a_page() {
        let mut host = Host::modern();
        let mut command = plugged(&mut host, Speed::High).with_input(&mut host, Command::AddressDevice);
        command.parameter += 2048;
        host.command(command);
        host
    }
    ContextPointer: fn no_device_context() {
        let mut host = Host::modern();
        let device = plugged(&mut host, Speed::High);
        host.store(host.dcbaa + 8, 0);
        device.send(&mut host, Command::AddressDevice);
        host
    }
    InputControl: fn address_without_endpoint_zero() {
        address(|input| input.set_flags(1, 0))
    }
    InputControl: fn add_without_drop() {
        let (mut host, device) = bench(Speed::High);
        device.send(&mut host, Command::ConfigureEndpoint);
        host
    }
    OutputContextEdited: fn device_context_freed_before_disable_slot() {
        let (mut host, device) = bench(Speed::High);
        host.store(device.context(&host, BULK_IN), 0);
        host.command(Trb::command(Command::DisableSlot, device.slot, 0));
        host
    }
    SlotRoute: fn root_hub_number_for_the_port_number() {
        let mut host = Host::modern();
        let mut device = plugged(&mut host, Speed::Super);
        device.input.slot()[1] = 1 << 16;
        device.send(&mut host, Command::AddressDevice);
        host
    }
    SlotSpeed: fn full_speed_for_high() {
        address(|input| input.slot()[0] ^= 2 << 20)
    }
    SlotTranslator: fn no_translator() {
        address_behind_hub(|_| {}, |input| input.slot()[2] = 0)
    }
    SlotTranslator: fn mtt_behind_a_single_tt() {
        address_behind_hub(|_| {}, |input| input.slot()[0] |= 1 << 25)
    }
    HubFields: fn no_hub_flag() {
        address_behind_hub(|hub| hub.slot()[0] &= !HUB, |_| {})
    }
    HubFields: fn no_think_time() {
        address_behind_hub(|hub| hub.slot()[2] = 0, |_| {})
    }
    ContextEntries: fn too_few_entries() {
        configure(|input| input.slot()[0] -= 1 << 27)
    }
    EndpointType: fn wrong_direction() {
        configure(|input| input.endpoint(BULK_IN)[1] ^= 4 << 3)
    }
    EndpointType: fn interrupt_for_bulk() {
        configure(|input| input.endpoint(BULK_IN)[1] |= 1 << 3)
    }
    ErrorCount: fn retries_on_an_isochronous_endpoint() {
        configure(|input| input.endpoint(ISOCH_IN)[1] |= 3 << 1)
    }
    MaxPacket: fn bulk_packets_too_large() {
        configure(|input| input.endpoint(BULK_IN)[1] += 512 << 16)
    }
    MaxPacket: fn endpoint_zero_too_small() {
        address(|input| input.endpoint(CONTROL)[1] -= 32 << 16)
    }
    MaxBurst: fn extra_transactions_left_out() {
        configure(|input| input.endpoint(ISOCH_IN)[1] &= !0xff00)
    }
    Mult: fn mult_with_lec() {
        configure_on(Profile::modern(), Speed::Super, |input| input.endpoint(ISOCH_IN)[0] |= 1 << 8)
    }
    Mult: fn no_mult_without_lec() {
        configure_on(Profile::classic(), Speed::Super, |input| input.endpoint(ISOCH_IN)[0] &= !0x300)
    }
    Interval: fn full_speed_interval_in_frames() {
        configure_on(Profile::modern(), Speed::Full, |input| input.endpoint(INTERRUPT_IN)[0] = 0)
    }
    EsitPayload: fn no_payload() {
        configure(|input| input.endpoint(INTERRUPT_IN)[4] &= 0xffff)
    }
    AverageTrbLength: fn no_average_for_control() {
        address(|input| input.endpoint(CONTROL)[4] = 0)
    }
    StreamArray: fn streams_on_a_controller_without() {
        configure_streams(Profile::minimal(), |_| {})
    }
    StreamArray: fn secondary_stream_arrays() {
        configure_streams(Profile::modern(), |input| input.endpoint(BULK_IN)[0] &= !(1 << 15))
    }
    StreamId: fn doorbell_for_stream_zero() {
        let mut host = configure_streams(Profile::modern(), |_| {});
        host.doorbell(1, BULK_IN.into());
        host
    }
    StreamId: fn stream_on_an_endpoint_without() {
        let (mut host, device) = bench(Speed::Super);
        device.stream_doorbell(&mut host, BULK_IN, 1);
        host
    }
    StreamContextType: fn set_dequeue_without_the_type() {
        let mut host = Host::modern();
        let (device, [_, rings]) = Device::with_streams(&mut host);
        let device = device.configured(&mut host, 0);
        device.stop(&mut host, BULK_IN);
        host.command(Trb { status: 1 << 16, ..device.set_dequeue(BULK_IN, rings[1].pointer()) });
        host
    }
    StreamContextType: fn stream_context_without_the_type() {
        let mut host = Host::modern();
        let (device, [_, rings]) = Device::with_streams(&mut host);
        let device = device.configured(&mut host, 0);
        let array = host.load(device.context(&host, BULK_IN) + 8);
        host.store(array + 16, rings[1].pointer());
        device.stream_doorbell(&mut host, BULK_IN, 1);
        host
    }
}
