// SPDX-License-Identifier: GPL-2.0

//! Disk I/O that bypasses the page cache, so that every byte crosses the bus.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Context, Result, ensure};
use pattern::Pattern;
use rustix::io::{preadv, pwritev};
use serde::{Deserialize, Serialize};

use crate::usb::Device;
use crate::{Command, Job, system, wait_for};

pub const SECTOR: usize = 512;
const PAGE: usize = 4096;

/// What fills the memory around a transfer's buffers.
const GUARD: u8 = 0xa5;

/// A block device, by a name such as `sda`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Disk(pub String);

impl Disk {
    pub fn node(&self) -> String {
        format!("/dev/{}", self.0)
    }

    pub fn attribute(&self, name: &str) -> String {
        format!("/sys/class/block/{}/{name}", self.0)
    }

    fn open(&self) -> Result<File> {
        let mut options = File::options();
        options.read(true).write(true).custom_flags(libc::O_DIRECT);
        let file = options.open(self.node());
        file.with_context(|| format!("opening {}", self.0))
    }

    /// How many commands the disk has been sent.
    fn commands(&self) -> Result<u64> {
        let count = system::read(self.attribute("device/iorequest_cnt"))?;
        Ok(u64::from_str_radix(count.trim_start_matches("0x"), 16)?)
    }
}

/// Waits for a USB device's disk to be usable.
#[derive(Debug, Serialize, Deserialize)]
pub struct FindDisk(pub Device);

impl Command for FindDisk {
    type Output = Disk;

    fn run(self, _: &Job) -> Result<Disk> {
        let disk = Disk(self.0.wait_for_child("block", "sd")?);
        wait_for(|| disk.open())?;
        Ok(disk)
    }
}

/// How a transfer's data lies in memory.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Layout {
    /// In one piece, which starts this many sectors into a page.
    Contiguous(usize),
    /// In single sectors with gaps between them, so that none can merge.
    Scattered,
}

/// Memory for one transfer.
struct Buffer {
    memory: Vec<u8>,
    start: usize,
    piece: usize,
    stride: usize,
    pieces: usize,
}

impl Buffer {
    fn new(layout: Layout, length: usize) -> Self {
        let (skipped, piece) = match layout {
            Layout::Contiguous(sectors) => (sectors * SECTOR, length),
            Layout::Scattered => (0, SECTOR),
        };
        // With three sectors a piece, pieces come to lie at every place in a page.
        let (stride, pieces) = (piece + 2 * SECTOR, length / piece);
        let memory = vec![GUARD; PAGE + skipped + stride * pieces];
        Self {
            start: memory.as_ptr().align_offset(PAGE) + skipped,
            memory,
            piece,
            stride,
            pieces,
        }
    }

    fn pieces(&mut self) -> impl Iterator<Item = &mut [u8]> {
        let slots = self.memory[self.start..].chunks_mut(self.stride);
        slots.take(self.pieces).map(|slot| &mut slot[..self.piece])
    }

    fn guards_are_intact(&self) -> bool {
        let (before, rest) = self.memory.split_at(self.start);
        let (slots, after) = rest.split_at(self.stride * self.pieces);
        let gaps = slots.chunks(self.stride).map(|slot| &slot[self.piece..]);
        gaps.chain([before, after])
            .all(|gap| gap.iter().all(|&byte| byte == GUARD))
    }
}

/// A run of sectors, and the data for it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Extent {
    pub first_sector: usize,
    pub sectors: usize,
    /// Of the [`Pattern`], in which positions count from the start of the disk.
    pub seed: u64,
    pub layout: Layout,
}

impl Extent {
    pub fn position(&self) -> u64 {
        (self.first_sector * SECTOR) as u64
    }

    pub fn length(&self) -> usize {
        self.sectors * SECTOR
    }

    fn all_moved(&self, moved: rustix::io::Result<usize>) -> io::Result<()> {
        match moved? {
            length if length == self.length() => Ok(()),
            length => Err(io::Error::other(format!("only {length} bytes moved"))),
        }
    }

    fn write(&self, file: &File) -> Result<()> {
        let mut buffer = Buffer::new(self.layout, self.length());
        let positions = (self.position()..).step_by(buffer.piece);
        let mut slices = Vec::new();
        for (piece, position) in buffer.pieces().zip(positions) {
            Pattern(self.seed).fill(position, piece);
            slices.push(IoSlice::new(piece));
        }
        self.all_moved(pwritev(file, &slices, self.position()))
            .with_context(|| format!("writing {self:?}"))
    }

    fn verify(&self, file: &File) -> Result<()> {
        let mut buffer = Buffer::new(self.layout, self.length());
        let positions = (self.position()..).step_by(buffer.piece);
        let mut slices: Vec<_> = buffer.pieces().map(IoSliceMut::new).collect();
        self.all_moved(preadv(file, &mut slices, self.position()))
            .with_context(|| format!("reading {self:?}"))?;
        for (piece, position) in slices.iter().zip(positions) {
            Pattern(self.seed)
                .check(position, piece)
                .with_context(|| format!("wrong data in {self:?}"))?;
        }
        ensure!(
            buffer.guards_are_intact(),
            "reading {self:?} wrote outside its buffer"
        );
        Ok(())
    }
}

fn for_each(
    disk: &Disk,
    extents: &[Extent],
    action: fn(&Extent, &File) -> Result<()>,
) -> Result<u64> {
    let file = disk.open()?;
    let before = disk.commands()?;
    extents.iter().try_for_each(|e| action(e, &file))?;
    Ok(disk.commands()? - before)
}

/// Writes each extent with one system call. Returns how many SCSI commands that took.
#[derive(Debug, Serialize, Deserialize)]
pub struct WriteExtents(pub Disk, pub Vec<Extent>);

impl Command for WriteExtents {
    type Output = u64;

    fn run(self, _: &Job) -> Result<u64> {
        for_each(&self.0, &self.1, Extent::write)
    }
}

/// Reads and checks each extent with one system call. Returns how many SCSI commands that took.
#[derive(Debug, Serialize, Deserialize)]
pub struct VerifyExtents(pub Disk, pub Vec<Extent>);

impl Command for VerifyExtents {
    type Output = u64;

    fn run(self, _: &Job) -> Result<u64> {
        for_each(&self.0, &self.1, Extent::verify)
    }
}

/// Writes and verifies an extent with ever new data, until an I/O error says that the disk is gone.
///
/// It is ready anew after each round. Wrong data is a failure at any time.
#[derive(Debug, Serialize, Deserialize)]
pub struct ChurnUntilGone(pub Disk, pub Extent);

impl Command for ChurnUntilGone {
    type Output = ();

    fn run(self, job: &Job) -> Result<()> {
        let Self(disk, mut extent) = self;
        let file = disk.open()?;
        loop {
            match extent.write(&file).and_then(|()| extent.verify(&file)) {
                Ok(()) => job.ready(),
                Err(error) if error.is::<io::Error>() => return Ok(()),
                Err(error) => return Err(error),
            }
            extent.seed += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scattered_pieces_are_aligned_and_apart() {
        let mut buffer = Buffer::new(Layout::Scattered, 9 * SECTOR);
        let pieces: Vec<_> = buffer.pieces().map(|p| p.as_ptr_range()).collect();
        assert_eq!(pieces.len(), 9);
        assert!(pieces.iter().all(|p| p.start.addr() % SECTOR == 0));
        assert!(pieces.windows(2).all(|pair| pair[0].end < pair[1].start));
    }

    #[test]
    fn a_write_next_to_a_piece_is_seen() {
        for layout in [Layout::Contiguous(3), Layout::Scattered] {
            let mut buffer = Buffer::new(layout, 4 * SECTOR);
            buffer.pieces().for_each(|piece| piece.fill(0));
            assert!(buffer.guards_are_intact());
            buffer.memory[buffer.start + buffer.piece] = 0;
            assert!(!buffer.guards_are_intact());
        }
    }
}
