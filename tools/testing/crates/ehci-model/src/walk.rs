// SPDX-License-Identifier: GPL-2.0

//! The way through one frame's list of the periodic schedule.

use std::collections::HashSet;

use crate::descriptor::{Descriptor, Fstn, Itd, Kind, Link, Qh, Sitd};
use crate::engine::{Engine, Fatal};
use crate::rules;

/// A descriptor on the way.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Node {
    Itd(Itd),
    Sitd(Sitd),
    Qh(Qh),
    /// A QH of the previous frame, which an FSTN has led to for its complete-splits.
    Recovered(Qh),
}

/// The descriptors of the list at `entry` of the frame list, in order. With `recover`, as in
/// microframes 0 and 1, save nodes are followed back.
pub(crate) fn walk(
    engine: &Engine<'_>,
    entry: u32,
    recover: bool,
) -> Result<Vec<(u32, Node)>, Fatal> {
    let mut nodes = Vec::new();
    let mut seen = HashSet::new();
    // Where the normal path goes on, while the recovery path is being followed.
    let mut saved: Option<(u32, Link)> = None;
    let mut past_iso = false;
    let (mut holder, mut link) = (entry, Link(engine.read_word(entry, 0)?));

    while let Some(pointer) = engine.follow(link, holder)? {
        if !seen.insert((pointer, saved.map(|(node, _)| node))) {
            return Err(engine.fatal(rules::PERIODIC_LIST, pointer, "the list loops"));
        }
        let kind = link.kind();
        if past_iso && matches!(kind, Kind::Itd | Kind::Sitd) {
            let detail = "an isochronous descriptor follows a QH";
            return Err(engine.fatal(rules::PERIODIC_LIST, pointer, detail));
        }
        holder = pointer;
        link = match kind {
            Kind::Itd => {
                let itd: Itd = engine.load(pointer)?;
                nodes.push((pointer, Node::Itd(itd)));
                itd.link(Itd::LINK)
            }
            Kind::Sitd => {
                let sitd: Sitd = engine.load(pointer)?;
                nodes.push((pointer, Node::Sitd(sitd)));
                sitd.link(Sitd::LINK)
            }
            Kind::Qh => {
                let qh: Qh = engine.load(pointer)?;
                let node = saved.map_or(Node::Qh(qh), |_| Node::Recovered(qh));
                nodes.push((pointer, node));
                past_iso = true;
                qh.link(Qh::LINK)
            }
            Kind::Fstn => {
                let fstn = load_fstn(engine, pointer)?;
                let (normal, back) = (fstn.link(Fstn::LINK), fstn.link(Fstn::BACK));
                if back.target().is_none() {
                    saved.take().map_or(normal, |(_, resume)| resume)
                } else if recover && saved.is_none() {
                    saved = Some((pointer, normal));
                    back
                } else {
                    normal
                }
            }
        };
    }
    match saved {
        Some((node, _)) => Err(engine.fatal(rules::FSTN, node, "no restore node follows")),
        None => Ok(nodes),
    }
}

fn load_fstn(engine: &Engine<'_>, pointer: u32) -> Result<Fstn, Fatal> {
    if !engine.profile.has_fstn() {
        return Err(engine.fatal(rules::FSTN, pointer, "this version of EHCI has none"));
    }
    let fstn: Fstn = engine.load(pointer)?;
    let back = fstn.link(Fstn::BACK);
    if back.target().is_some() && back.kind() != Kind::Qh {
        return Err(engine.fatal(rules::FSTN, pointer, "the back link is not to a QH"));
    }
    Ok(fstn)
}
