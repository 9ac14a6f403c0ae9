// SPDX-License-Identifier: GPL-2.0

//! Receives commands and runs each on its own thread.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::wire::{self, JobId, Progress, Reply, Request};
use crate::{COMMANDS, Command};

/// A running command's line to the host.
pub struct Job {
    id: JobId,
    channel: Arc<Mutex<File>>,
    stop: AtomicBool,
}

impl Job {
    /// Lets the host's `Guest::start` return, while the command goes on.
    pub fn ready(&self) {
        self.report(Progress::Ready);
    }

    /// Whether the host has called `Pending::stop`.
    pub fn should_stop(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }

    fn report(&self, progress: Progress) {
        let reply = Reply {
            id: self.id,
            progress,
        };
        let channel = self.channel.lock().expect("sending does not panic");
        if let Err(error) = wire::send(&*channel, &reply) {
            eprintln!("agent: cannot reply: {error:#}");
        }
    }

    fn execute(&self, command: &str, arguments: Value) {
        let attempt = AssertUnwindSafe(|| {
            let handler = COMMANDS
                .iter()
                .find(|handler| (handler.name)() == command)
                .with_context(|| format!("{command} is missing from the agent's COMMANDS"))?;
            (handler.run)(arguments, self)
        });
        self.report(match panic::catch_unwind(attempt) {
            Ok(Ok(output)) => Progress::Done(output),
            Ok(Err(error)) => Progress::Failed(format!("{error:#}")),
            Err(_) => Progress::Failed("the command panicked".into()),
        });
    }
}

pub(crate) struct Handler {
    name: fn() -> &'static str,
    run: fn(Value, &Job) -> Result<Value>,
}

pub(crate) const fn handler<C: Command>() -> Handler {
    Handler {
        name: wire::command_name::<C>,
        run: |arguments, job| {
            let output = serde_json::from_value::<C>(arguments)?.run(job)?;
            Ok(serde_json::to_value(output)?)
        },
    }
}

/// Serves the host until it closes `port`.
pub fn serve(port: File) -> Result<()> {
    let channel = Arc::new(Mutex::new(port.try_clone()?));
    let new_job = |id| {
        Arc::new(Job {
            id,
            channel: channel.clone(),
            stop: AtomicBool::new(false),
        })
    };
    let mut running = HashMap::<JobId, Weak<Job>>::new();

    new_job(wire::BOOT).report(Progress::Done(Value::Null));
    for line in BufReader::new(port).lines() {
        match serde_json::from_str(&line?)? {
            Request::Run {
                id,
                command,
                arguments,
            } => {
                let job = new_job(id);
                running.retain(|_, job| job.strong_count() > 0);
                running.insert(id, Arc::downgrade(&job));
                thread::spawn(move || job.execute(&command, arguments));
            }
            Request::Stop { id } => {
                if let Some(job) = running.get(&id).and_then(Weak::upgrade) {
                    job.stop.store(true, Ordering::Relaxed);
                }
            }
        }
    }
    Ok(())
}
