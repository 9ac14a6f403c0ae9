// SPDX-License-Identifier: GPL-2.0

//! Serves a controller model to any QEMU, so that it can judge any driver.

mod order;

use std::path::Path;
use std::process::ExitCode;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;
use std::{env, io, thread};

use anyhow::{Context, Result, bail};
use ehci_model::Ehci;
use model_base::{Controller, Model};
use xhci_model::Xhci;

use crate::order::{DEVICES, Order};

const POLL: Duration = Duration::from_millis(50);

fn usage() -> String {
    let xhci = xhci_model::Profile::all().map(|profile| profile.name);
    let ehci = ehci_model::Profile::ALL.map(|profile| profile.name);
    format!(
        "usage: model-server xhci|ehci PROFILE SOCKET [PORT=DEVICE]...\n\
         xHCI profiles: {}\n\
         EHCI profiles: {}\n\
         Devices: {}\n\
         Standard input takes more lines of PORT=DEVICE, PORT= to unplug, and `forget` to leave\n\
         the violations so far out of the exit status.",
        xhci.join(" "),
        ehci.join(" "),
        DEVICES.map(|(name, _)| name).join(" "),
    )
}

fn input_lines() -> Receiver<String> {
    let (sender, lines) = mpsc::channel();
    thread::spawn(move || {
        let mut lines = io::stdin().lines().map_while(Result::ok);
        lines.try_for_each(|line| sender.send(line))
    });
    lines
}

/// Serves one QEMU to its end, and returns the number of violations.
fn serve(controller: impl Controller, socket: &str, mut orders: Vec<Order>) -> Result<usize> {
    let model = Model::serve(controller, Path::new(socket))
        .with_context(|| format!("cannot listen on {socket}"))?;
    eprintln!("Waiting for QEMU on {socket}");
    let (handle, lines) = (model.handle(), input_lines());
    let mut count = 0;
    loop {
        let finished = model.is_finished() || handle.has_panicked();
        for violation in handle.take_violations() {
            println!("{violation}");
            count += 1;
        }
        if finished {
            model.stop()?;
            return Ok(count);
        }
        for line in lines.try_iter() {
            match line.trim() {
                "" => {}
                "forget" => count = 0,
                order => match order.parse() {
                    Ok(order) => orders.push(order),
                    Err(error) => eprintln!("{error}"),
                },
            }
        }
        orders.retain(|order| {
            let done = handle.with(|board| order.apply(&mut board.bus));
            !done
                .inspect_err(|error| eprintln!("{error}"))
                .unwrap_or(true)
        });
        thread::sleep(POLL);
    }
}

fn run(arguments: &[String]) -> Result<usize> {
    let [kind, name, socket, orders @ ..] = arguments else {
        bail!(usage());
    };
    let orders = orders.iter().map(|o| o.parse()).collect::<Result<_>>()?;
    let xhci = (xhci_model::Profile::all().into_iter()).find(|profile| profile.name == name);
    let ehci = (ehci_model::Profile::ALL.into_iter()).find(|profile| profile.name == name);
    match (kind.as_str(), xhci, ehci) {
        ("xhci", Some(profile), _) => serve(Xhci::new(profile), socket, orders),
        ("ehci", _, Some(profile)) => serve(Ehci::new(profile), socket, orders),
        _ => bail!("no profile `{kind} {name}`\n{}", usage()),
    }
}

fn main() -> ExitCode {
    match run(&Vec::from_iter(env::args().skip(1))) {
        Ok(count) => {
            println!("{count} violations");
            u8::from(count > 0).into()
        }
        Err(error) => {
            eprintln!("{error:#}");
            2.into()
        }
    }
}
