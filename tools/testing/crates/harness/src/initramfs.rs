// SPDX-License-Identifier: GPL-2.0

//! The guest's root file system.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use cpio::newc::{self, Builder};

use crate::tool;

const FOLDER: u32 = 0o040_755;
const EXECUTABLE: u32 = 0o100_755;
const SYMBOLIC_LINK: u32 = 0o120_777;

/// The mode and contents for each path. A folder sorts before what is in it.
#[derive(Clone)]
pub(crate) struct Initramfs(BTreeMap<PathBuf, (u32, Vec<u8>)>);

/// Where the guest finds a module.
pub(crate) fn module_path(name: &str) -> PathBuf {
    format!("/modules/{name}.ko").into()
}

impl Initramfs {
    /// Starts with the agent and a shell.
    pub(crate) fn new(agent: Vec<u8>) -> Result<Self> {
        let mut root = Self(BTreeMap::new());
        root.add_file("/init", agent);
        root.add_file("/bin/busybox", fs::read("/usr/bin/busybox")?);
        root.add("/bin/sh".as_ref(), SYMBOLIC_LINK, b"busybox".into());
        root.add("/tmp".as_ref(), FOLDER, Vec::new());
        Ok(root)
    }

    fn add(&mut self, path: &Path, mode: u32, contents: Vec<u8>) {
        for folder in path.ancestors().skip(1) {
            self.0.insert(folder.into(), (FOLDER, Vec::new()));
        }
        self.0.insert(path.into(), (mode, contents));
    }

    pub(crate) fn add_file(&mut self, path: impl AsRef<Path>, contents: Vec<u8>) {
        self.add(path.as_ref(), EXECUTABLE, contents);
    }

    /// Copies a dynamically linked program into `/bin`, and its libraries to their usual places.
    pub(crate) fn add_program(&mut self, program: &Path) -> Result<()> {
        let libraries = tool::text(Command::new("ldd").arg(program))?;
        for library in libraries.split_whitespace().filter(|w| w.starts_with('/')) {
            self.add_file(library, fs::read(library)?);
        }
        let name = program.file_name().context("a program needs a name")?;
        self.add_file(Path::new("/bin").join(name), fs::read(program)?);
        Ok(())
    }

    pub(crate) fn save(&self, file: &Path) -> Result<()> {
        let mut archive = BufWriter::new(File::create(file)?);
        for (path, (mode, contents)) in &self.0 {
            let mut entry = Builder::new(&format!(".{}", path.display()))
                .mode(*mode)
                .write(&mut archive, contents.len().try_into()?);
            entry.write_all(contents)?;
            entry.finish()?;
        }
        Ok(newc::trailer(archive)?.flush()?)
    }
}
