// SPDX-License-Identifier: GPL-2.0

//! Files and programs.

use std::fs;
use std::path::{Path, PathBuf};
use std::process;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::{Command, Job, wait_for};

/// Reads a text file, without the white space around its contents.
pub fn read(path: impl AsRef<Path>) -> Result<String> {
    let path = path.as_ref();
    let text = fs::read_to_string(path).with_context(|| format!("reading {}", path.display()))?;
    Ok(text.trim().to_owned())
}

pub fn write(path: impl AsRef<Path>, contents: &str) -> Result<()> {
    let path = path.as_ref();
    fs::write(path, contents).with_context(|| format!("writing {contents:?} to {}", path.display()))
}

/// The paths in a folder, sorted.
pub fn entries(folder: impl AsRef<Path>) -> Result<Vec<PathBuf>> {
    let folder = folder.as_ref();
    let mut paths: Vec<_> = fs::read_dir(folder)
        .and_then(|list| list.map(|entry| Ok(entry?.path())).collect())
        .with_context(|| format!("listing {}", folder.display()))?;
    paths.sort();
    Ok(paths)
}

pub fn file_name(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default();
    name.to_string_lossy().into_owned()
}

/// The last component of a symbolic link's target.
pub fn link_name(path: impl AsRef<Path>) -> Result<String> {
    let path = path.as_ref();
    let target = fs::read_link(path).with_context(|| format!("following {}", path.display()))?;
    Ok(file_name(&target))
}

/// Runs a script in BusyBox's shell, and returns its output. It fails when any step does.
#[derive(Debug, Serialize, Deserialize)]
pub struct Shell(pub String);

impl Command for Shell {
    type Output = String;

    fn run(self, _: &Job) -> Result<String> {
        let result = process::Command::new("/bin/sh")
            .args(["-e", "-o", "pipefail", "-c", &self.0])
            .env("PATH", "/bin")
            .output()?;
        let output = String::from_utf8_lossy(&result.stdout);
        let errors = String::from_utf8_lossy(&result.stderr);
        ensure!(
            result.status.success(),
            "{}\n{output}{errors}",
            result.status
        );
        Ok(output.into_owned())
    }
}

/// See [`read`].
#[derive(Debug, Serialize, Deserialize)]
pub struct ReadFile(pub PathBuf);

impl Command for ReadFile {
    type Output = String;

    fn run(self, _: &Job) -> Result<String> {
        read(self.0)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct WriteFile(pub PathBuf, pub String);

impl Command for WriteFile {
    type Output = ();

    fn run(self, _: &Job) -> Result<()> {
        write(self.0, &self.1)
    }
}

/// Waits until a file holds the given text.
#[derive(Debug, Serialize, Deserialize)]
pub struct WaitForContents(pub PathBuf, pub String);

impl Command for WaitForContents {
    type Output = ();

    fn run(self, _: &Job) -> Result<()> {
        wait_for(|| {
            let contents = read(&self.0)?;
            ensure!(contents == self.1, "the file holds {contents:?}");
            Ok(())
        })
    }
}

/// See [`link_name`].
#[derive(Debug, Serialize, Deserialize)]
pub struct ReadLink(pub PathBuf);

impl Command for ReadLink {
    type Output = String;

    fn run(self, _: &Job) -> Result<String> {
        link_name(self.0)
    }
}

/// Returns the names in a folder, sorted.
#[derive(Debug, Serialize, Deserialize)]
pub struct ListFolder(pub PathBuf);

impl Command for ListFolder {
    type Output = Vec<String>;

    fn run(self, _: &Job) -> Result<Vec<String>> {
        Ok(entries(self.0)?.iter().map(|p| file_name(p)).collect())
    }
}
