// SPDX-License-Identifier: GPL-2.0

//! A TCP transfer through `usb-net`.

use std::net::{Ipv4Addr, SocketAddrV4, TcpListener};

use agent::PATIENCE;
use agent::net::{Exchange, FindInterface};
use anyhow::{Context, Result, ensure};
use harness::{Bench, Guest, Hcd};

use crate::rig::{self, Port, Speed};

const CDC_CONFIGURATION: &str = "1";
const RNDIS_CONFIGURATION: &str = "2";
const GUEST_ADDRESS: &str = "10.0.2.15/24";

const EXCHANGE: Exchange = Exchange {
    // Exists only in QEMU's private network, which forwards it to our listener.
    server: SocketAddrV4::new(Ipv4Addr::new(10, 0, 2, 100), 5000),
    length: 1 << 20,
};

/// Reads a counter out of a table in `/proc/net`, which has a line of names and one of values.
fn counter<'a>(tables: &'a str, protocol: &str, name: &str) -> Option<&'a str> {
    let mut lines = tables.lines().filter(|line| line.starts_with(protocol));
    let mut pairs = lines.next()?.split(' ').zip(lines.next()?.split(' '));
    Some(pairs.find(|(key, _)| *key == name)?.1)
}

/// TCP sends a damaged packet again, so the data alone would not show the damage.
fn ensure_no_damage(guest: &Guest, interface: &str) -> Result<()> {
    let tables = guest.shell("cat /proc/net/snmp /proc/net/netstat")?;
    for (protocol, name) in [
        ("Ip:", "InHdrErrors"),
        ("IpExt:", "InTruncatedPkts"),
        ("Tcp:", "InCsumErrors"),
    ] {
        let errors = counter(&tables, protocol, name).context(name)?;
        ensure!(errors == "0", "{protocol} {name} is {errors}");
    }

    let statistic = |name| guest.read(format!("/sys/class/net/{interface}/statistics/{name}"));
    ensure!(statistic("tx_errors")? == "0", "a write failed");
    // After a frame of whole packets, QEMU's adapter sends an empty frame.
    let empty_frames = statistic("rx_length_errors")?;
    ensure!(statistic("rx_errors")? == empty_frames, "a read failed");
    Ok(())
}

pub fn transfer(bench: &Bench) -> Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let network = format!(
        "user,id=net,restrict=on,ipv6=off,guestfwd=tcp:{}-tcp:{}",
        EXCHANGE.server,
        listener.local_addr()?
    );
    let port = Port::new(Hcd::Xhci, "1", Speed::Full);
    let mut adapter = port.device("usb-net");
    adapter["netdev"] = "net".into();

    let machine = rig::controller(bench.machine(), Hcd::Xhci)
        .module("cdc_ether", "")
        .qemu_arguments(["-netdev", &network])
        .device(adapter.to_string());
    machine.run(|guest| {
        // QEMU connects as it starts.
        let (stream, _) = listener.accept()?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;

        // This changes the configuration, and the class driver then changes the alternate setting.
        let device = port.find(guest)?;
        for configuration in [RNDIS_CONFIGURATION, CDC_CONFIGURATION] {
            guest.write(device.path.join("bConfigurationValue"), configuration)?;
        }
        let interface = guest.call(FindInterface(device))?;
        guest.shell(format!(
            "ip address add {GUEST_ADDRESS} dev {interface}; ip link set {interface} up"
        ))?;
        guest.wait_for_contents(format!("/sys/class/net/{interface}/carrier"), "1")?;

        let client = guest.spawn(EXCHANGE)?;
        EXCHANGE.answer(&stream)?;
        client.wait()?;
        ensure_no_damage(guest, &interface)
    })
}
