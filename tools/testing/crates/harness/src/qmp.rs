// SPDX-License-Identifier: GPL-2.0

//! A client of the QEMU Machine Protocol.

use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixStream;

use agent::{PATIENCE, wire};
use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

pub(crate) struct Qmp {
    stream: BufReader<UnixStream>,
    /// Events that nobody has waited for yet.
    events: Vec<Value>,
}

impl Qmp {
    pub(crate) fn open(stream: UnixStream) -> Result<Self> {
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut qmp = Self {
            stream: BufReader::new(stream),
            events: Vec::new(),
        };
        qmp.receive().context("waiting for QEMU's greeting")?;
        qmp.execute("qmp_capabilities", json!({}))?;
        Ok(qmp)
    }

    fn receive(&mut self) -> Result<Value> {
        let mut line = String::new();
        ensure!(self.stream.read_line(&mut line)? > 0, "QEMU ended");
        Ok(serde_json::from_str(&line)?)
    }

    pub(crate) fn execute(&mut self, command: &str, arguments: Value) -> Result<Value> {
        let request = json!({ "execute": command, "arguments": arguments });
        wire::send(self.stream.get_ref(), &request).with_context(|| format!("QMP {command}"))?;
        loop {
            let mut message = self.receive().with_context(|| format!("QMP {command}"))?;
            if let Some(output) = message.get_mut("return") {
                return Ok(output.take());
            }
            if let Some(error) = message.get("error") {
                bail!("QMP {command} {arguments}: {}", error["desc"]);
            }
            self.events.push(message);
        }
    }

    /// Takes the oldest event called `name` whose data is `wanted`, waiting for one if need be.
    pub(crate) fn event(&mut self, name: &str, wanted: impl Fn(&Value) -> bool) -> Result<Value> {
        let matches = |event: &Value| event["event"] == name && wanted(&event["data"]);
        loop {
            if let Some(index) = self.events.iter().position(matches) {
                return Ok(self.events.remove(index));
            }
            let event = self.receive();
            self.events
                .push(event.with_context(|| format!("waiting for QEMU's {name}"))?);
        }
    }
}
