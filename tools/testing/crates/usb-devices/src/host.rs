// SPDX-License-Identifier: GPL-2.0

//! Just enough of a host to bring devices up in host tests, without a controller.

use model_base::usb::{Bus, Location, Pid, Response, Token, Transaction, TransferType};

use crate::Request;
use crate::request::{SET_ADDRESS, SET_CONFIGURATION, SET_INTERFACE, TO_DEVICE, TO_INTERFACE};

/// Runs a control transfer on endpoint 0, and returns what it read, or the answer that ended it.
///
/// # Panics
///
/// If there is no device.
pub fn control(
    bus: &mut Bus,
    at: &Location,
    request: Request,
    data: &[u8],
) -> Result<Vec<u8>, Response> {
    let device = bus.device(at).expect("no device");
    let address = device.address();
    let max_packet = usize::from(device.endpoints()[0].max_packet);
    let mut send = |token| {
        let transaction = Transaction {
            address,
            endpoint: 0,
            kind: TransferType::Control,
            stream: 0,
            token,
            descriptor: 0,
        };
        match bus.transact_at(at, &transaction) {
            Response::Ack => Ok(Vec::new()),
            Response::Data(_, packet) => Ok(packet),
            other => Err(other),
        }
    };

    send(Token::Setup(request.to_bytes()))?;
    let pids = [Pid::Data1, Pid::Data0].into_iter().cycle();
    if !request.reads() {
        for (pid, packet) in pids.zip(data.chunks(max_packet)) {
            send(Token::Out(pid, packet))?;
        }
        return send(Token::In(Pid::Data1));
    }
    let mut read = Vec::new();
    for pid in pids {
        let packet = send(Token::In(pid))?;
        read.extend(&packet);
        if packet.len() < max_packet || read.len() == usize::from(request.length) {
            break;
        }
    }
    send(Token::Out(Pid::Data1, &[]))?;
    Ok(read)
}

/// Powers and resets a port, gives its device an address, and selects an alternate setting.
///
/// # Panics
///
/// If the device is not there or refuses.
pub fn enumerate(bus: &mut Bus, at: &Location, address: u8, setting: u8) {
    let port = bus.port_mut(at).expect("no such port");
    port.set_power(true);
    port.reset();
    for (kind, code, value) in [
        (TO_DEVICE, SET_ADDRESS, address),
        (TO_DEVICE, SET_CONFIGURATION, 1),
        (TO_INTERFACE, SET_INTERFACE, setting),
    ] {
        let request = Request::new(kind, code, value.into(), 0, 0);
        control(bus, at, request, &[]).expect("the device refused");
    }
}
