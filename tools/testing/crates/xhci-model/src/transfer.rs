// SPDX-License-Identifier: GPL-2.0

//! Moving the packets of control, bulk and interrupt transfers.

use model_base::usb::{Pid, Response, Speed, Token, Transaction, TransferType};

use crate::Mishap;
use crate::chip::Fallible;
use crate::context::EndpointState;
use crate::endpoint::{Endpoint, Path};
use crate::td::{Job, Td};
use crate::td_checks::Request;
use crate::trb::{Completion, TransferKind};

/// Microframes until a device that was not ready is asked again.
const NAK_PAUSE: u64 = 8;

/// What became of a transaction.
enum Progress {
    /// The endpoint may go on at once.
    Moved,
    /// The endpoint goes on in the next microframe.
    Paused,
    NotReady,
    Failed(Completion),
}

/// The device's address for the endpoint: bit 7 means IN, and is clear for a control endpoint.
pub(crate) fn endpoint_address(id: u8, kind: TransferType) -> u8 {
    let inbound = id % 2 == 1 && kind != TransferType::Control;
    (id / 2) | (u8::from(inbound) << 7)
}

impl Endpoint {
    /// Does the endpoint's work for one microframe.
    pub fn serve(&mut self, job: &mut Job<'_>, path: &Path) -> Fallible {
        self.start_if_due(job)?;
        if self.state == EndpointState::Running {
            self.fill_caches(job)?;
            self.retire_no_ops(job)?;
        }
        if self.state != EndpointState::Running {
            return Ok(());
        }
        if self.kind() == TransferType::Isochronous {
            return self.serve_isoch(job, path);
        }
        for ring in self.rings.values_mut() {
            ring.rung &= !ring.cache.is_empty();
        }
        if !self.rings.values().any(|ring| ring.rung) {
            return Ok(());
        }
        let now = job.board.now();
        if self.kind() == TransferType::Interrupt {
            let (index, period) = (job.chip.clock.index(now), self.context.period());
            job.chip.wake_at(now + period - index % period);
            if index % period != 0 {
                return Ok(());
            }
        } else if self.has_streams() && job.chip.mishaps.take(Mishap::StreamSelectionError) {
            return self.halt(job, path, None, Completion::TransactionError);
        } else {
            job.chip.wake_at(now + NAK_PAUSE);
        }
        self.run_burst(job, path)
    }

    /// Takes no-ops off the head of each rung ring.
    pub fn retire_no_ops(&mut self, job: &mut Job<'_>) -> Fallible {
        while self.state == EndpointState::Running {
            let mut rings = self.rings.values_mut().filter(|ring| ring.rung);
            let Some(ring) = rings.find(|ring| ring.cache.front().is_some_and(Td::is_no_op)) else {
                break;
            };
            if let Some(mut td) = ring.cache.pop_front() {
                td.advance(job, 0)?;
            }
            self.fill_caches(job)?;
        }
        Ok(())
    }

    fn packets_per_microframe(&self, speed: Speed) -> u32 {
        match (self.kind(), speed) {
            (TransferType::Interrupt, _) => self.context.max_burst() + 1,
            (_, Speed::Low) => 1,
            (_, Speed::Full) => 2,
            (_, Speed::High) => 13,
            (_, Speed::Super) => 48,
        }
    }

    /// The stream to serve: the first with work that the device is ready for.
    fn select_stream(&self, job: &Job<'_>, path: &Path) -> Option<u16> {
        let has_td = |stream: &u16| {
            let ring = self.rings.get(stream).filter(|ring| ring.rung);
            ring.and_then(|ring| ring.cache.front())
                .is_some_and(|td| !td.is_no_op())
        };
        let device = job
            .board
            .bus
            .port(&path.location)
            .and_then(|port| port.listener());
        match device.filter(|_| self.has_streams()) {
            Some(device) => {
                let ready = device.ready_streams(endpoint_address(job.name.id, self.kind()));
                ready.into_iter().find(has_td)
            }
            None => self.rings.keys().copied().find(has_td),
        }
    }

    fn run_burst(&mut self, job: &mut Job<'_>, path: &Path) -> Fallible {
        let periodic = self.kind() == TransferType::Interrupt;
        let held_back = self.rings.iter().find_map(|(&stream, ring)| {
            (ring.rung && ring.cache.front()?.cut_short).then_some(stream)
        });
        for _ in 0..self.packets_per_microframe(path.speed) {
            let Some(stream) = held_back.or_else(|| self.select_stream(job, path)) else {
                break;
            };
            self.stream = stream;
            let Some(mut td) = self
                .rings
                .get_mut(&stream)
                .and_then(|r| r.cache.pop_front())
            else {
                break;
            };
            let progress = self.work_on(job, path, &mut td)?;
            let finished = td.is_finished();
            if finished {
                self.soft_retries = 0;
            } else if let Some(ring) = self.rings.get_mut(&stream) {
                ring.cache.push_front(td);
            }
            match progress {
                Progress::Failed(code) => return self.halt(job, path, Some(stream), code),
                Progress::NotReady => break,
                Progress::Moved | Progress::Paused if !periodic => job.chip.wake_at(0),
                Progress::Moved | Progress::Paused => {}
            }
            if matches!(progress, Progress::Paused) || (finished && periodic) {
                break;
            }
        }
        Ok(())
    }

    /// Tries the next packet of a TD.
    fn work_on(&mut self, job: &mut Job<'_>, path: &Path, td: &mut Td) -> Fallible<Progress> {
        if td.cut_short {
            td.end_short(job)?;
            return Ok(Progress::Paused);
        }
        self.begin(job, path, td)?;
        let current = td.current().trb;
        let (setup, status) = (
            current.is(TransferKind::Setup),
            current.is(TransferKind::Status),
        );
        let inbound = match self.kind() {
            TransferType::Control if status => current.stage_is_in(),
            TransferType::Control => !setup && Request::of(td).inbound,
            _ => job.name.id % 2 == 1,
        };
        if status && path.speed != Speed::Super {
            self.pid = Pid::Data1;
        }
        let max_packet = self.context.packet_size();
        let mut packet = Vec::new();
        let token = if setup {
            Token::Setup(current.parameter.to_le_bytes())
        } else if inbound {
            Token::In(self.pid)
        } else if self.needs_ping {
            Token::Ping
        } else {
            if !status {
                packet = td.read_packet(job.board, max_packet)?;
            }
            Token::Out(self.pid, &packet)
        };
        let transaction = self.transaction(job, path, td, token);
        let response = job.board.bus.transact_at(&path.location, &transaction);
        let pings = path.speed == Speed::High && !self.kind().is_periodic() && !inbound && !setup;
        self.needs_ping = pings && matches!(response, Response::Nak | Response::Nyet);
        let room = if status {
            0
        } else {
            td.remaining().min(max_packet)
        };
        let progress = match response {
            Response::Ack if token == Token::Ping => Progress::Moved,
            Response::Ack | Response::Nyet if !inbound => {
                self.accept(job, path, td, packet.len())?
            }
            Response::Data(_, data) if data.len() > room as usize => {
                Progress::Failed(Completion::Babble)
            }
            Response::Data(pid, _) if pid != self.pid && self.is_sequenced(path) => {
                Progress::NotReady
            }
            Response::Data(_, data) => {
                td.write_packet(job.board, &data)?;
                self.accept(job, path, td, data.len())?
            }
            Response::Nak => {
                self.errors = 0;
                Progress::NotReady
            }
            Response::Stall => Progress::Failed(Completion::Stall),
            Response::Silence if path.behind_translator => {
                self.count_error(Completion::SplitTransactionError)
            }
            _ => self.count_error(Completion::TransactionError),
        };
        if let Progress::Failed(code) = progress {
            let protocol_stall = job.name.id == 1 && code == Completion::Stall;
            if !self.kind().is_periodic() && !protocol_stall {
                job.board.bus.strand_tt_buffer(&path.location, &transaction);
            }
        }
        Ok(progress)
    }

    fn is_sequenced(&self, path: &Path) -> bool {
        self.kind() != TransferType::Control || path.speed != Speed::Super
    }

    /// Comes before each packet of a TD.
    pub fn begin(&self, job: &mut Job<'_>, path: &Path, td: &mut Td) -> Fallible {
        if !std::mem::replace(&mut td.begun, true) {
            let address = endpoint_address(job.name.id, self.kind());
            job.board.faults.begin_transfer(&path.location, address);
        }
        if let Some(port) = job.chip.port(path.root_port()) {
            port.last_traffic = job.board.now();
        }
        td.verify_current(job)
    }

    pub fn transaction<'a>(
        &self,
        job: &Job<'_>,
        path: &Path,
        td: &Td,
        token: Token<'a>,
    ) -> Transaction<'a> {
        Transaction {
            address: path.address,
            endpoint: job.name.id / 2,
            kind: self.kind(),
            stream: self.stream,
            token,
            descriptor: td.current().address,
        }
    }

    fn count_error(&mut self, code: Completion) -> Progress {
        self.errors += 1;
        if self.errors == self.context.error_count() {
            Progress::Failed(code)
        } else {
            Progress::Paused
        }
    }

    /// A packet of `length` bytes has been acknowledged.
    fn accept(
        &mut self,
        job: &mut Job<'_>,
        path: &Path,
        td: &mut Td,
        length: usize,
    ) -> Fallible<Progress> {
        self.errors = 0;
        self.pid = self.pid.next();
        let stage = td.current().trb;
        if stage.is(TransferKind::Setup) {
            self.pid = match path.speed {
                Speed::Super => Pid::first(path.speed),
                _ => Pid::Data1,
            };
        }
        let length = length as u32;
        let has_data = !stage.is(TransferKind::Setup) && !stage.is(TransferKind::Status);
        let short = has_data && length < self.context.packet_size() && length < td.remaining();
        td.advance(job, length)?;
        if short {
            // Skipping the rest of a TD takes time, in which a stop can arrive.
            td.cut_short = job.chip.profile.stopped_short_packet && !td.is_on_last_trb();
            if !td.cut_short {
                td.end_short(job)?;
            }
        }
        Ok(if has_data && !td.cut_short {
            Progress::Moved
        } else {
            Progress::Paused
        })
    }
}
