// SPDX-License-Identifier: GPL-2.0

//! A TCP transfer whose every byte is checked.

use std::io::{Read, Write};
use std::net::{SocketAddrV4, TcpStream};

use anyhow::{Context, Result};
use pattern::Pattern;
use serde::{Deserialize, Serialize};

use crate::usb::Device;
use crate::{Command, Job};

/// Waits for a USB device's network interface, and returns its name.
#[derive(Debug, Serialize, Deserialize)]
pub struct FindInterface(pub Device);

impl Command for FindInterface {
    type Output = String;

    fn run(self, _: &Job) -> Result<String> {
        self.0.wait_for_child("net", "")
    }
}

/// Sends `length` bytes to `server`, and then receives as many others.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Exchange {
    pub server: SocketAddrV4,
    pub length: usize,
}

impl Exchange {
    const REQUEST: Pattern = Pattern(1);
    const ANSWER: Pattern = Pattern(2);

    fn send(&self, mut stream: &TcpStream, pattern: Pattern) -> Result<()> {
        Ok(stream.write_all(&pattern.bytes(0, self.length))?)
    }

    fn receive(&self, mut stream: &TcpStream, pattern: Pattern) -> Result<()> {
        let mut data = vec![0; self.length];
        stream.read_exact(&mut data)?;
        Ok(pattern.check(0, &data)?)
    }

    /// The server's half, for the host to run.
    pub fn answer(&self, stream: &TcpStream) -> Result<()> {
        self.receive(stream, Self::REQUEST)
            .context("receiving from the guest")?;
        self.send(stream, Self::ANSWER)
    }
}

impl Command for Exchange {
    type Output = ();

    fn run(self, _: &Job) -> Result<()> {
        let stream = TcpStream::connect(self.server)?;
        self.send(&stream, Self::REQUEST)?;
        self.receive(&stream, Self::ANSWER)
    }
}
