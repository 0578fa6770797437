//! The modules that the journal, the site file or the user expects, and no scan has found.

use std::collections::HashSet;

use elmbflash_flasher::Cause;
use elmbflash_protocol::NodeId;

use super::{Planner, Target, describe};
use crate::Fate;
use crate::identity::{self, Place};
use crate::plan::{Facts, Step};
use crate::record::Holds;

impl Planner<'_> {
    pub(super) fn add_if_missing(&mut self, index: usize) {
        let Facts { journal, scans, options, .. } = self.facts;
        let entry = &journal.modules()[index];
        let Some(bus) = self.matches.home(index) else { return };
        let (listed, Ok(release)) = self.target((bus, entry.node), None) else { return };
        if self.matches.place_of(index).is_some()
            || entry.holds == Holds::New
            || !options.chooses(entry.node)
        {
            return;
        }
        if let Some(step) = self.steps.get_mut(&(bus, entry.node)) {
            let Some(seen) = &step.seen else { return };
            // A module that is to be updated has replaced it. Any other must not pass for it.
            let is_doubtful = match &step.task {
                Some(task) => task.entry.is_none() && entry.is_unfinished() && !step.is_planned(),
                None => entry.is_unfinished() || !seen.runs(),
            };
            let verdict = identity::check(entry, journal.release_of(entry), seen, false);
            if let (true, Err(cause)) = (is_doubtful, verdict) {
                step.task = None;
                step.refuse(cause, None);
            }
            return;
        }
        let is_expected = entry.is_unfinished() || self.matches.certain_home(index).is_some();
        if scans[bus].failure.is_some() || !is_expected {
            return;
        }
        let mut step = Step::of_missing(self.facts, Some(bus), entry);
        describe(&mut step, listed);
        self.give_task(&mut step, Some(index), release, listed.map(|it| it.module.clone()));
        // An unfinished one stays planned: a bootloader of NIKHEF's may answer only its instructions.
        if !entry.is_unfinished() {
            step.refuse(Cause::NoAnswer, Some(entry));
        }
        self.steps.insert((bus, entry.node), step);
    }

    pub(super) fn add_missing_listed(&mut self) {
        let Target::Site(listing) = self.wanted.target else { return };
        let Facts { journal, buses, scans, options, .. } = self.facts;
        let elsewhere: HashSet<Place> = (journal.modules().iter().enumerate())
            .filter(|(_, entry)| entry.is_unfinished())
            .filter_map(|(index, entry)| Some((self.matches.place_of(index)?.0, entry.node)))
            .collect();
        for (&(bus, node), listed) in &listing.modules {
            if self.steps.contains_key(&(bus, node)) || elsewhere.contains(&(bus, node)) {
                continue;
            }
            let mut step = Step::of_place(&buses[bus].name, Some(bus), node);
            describe(&mut step, Some(listed));
            match options.reason_against(node) {
                Some(reason) => step.row.fate = Fate::LeftOut(reason),
                None => {
                    step.refuse(scans[bus].failure.clone().unwrap_or(Cause::NoAnswer.into()), None)
                }
            }
            self.steps.insert((bus, node), step);
        }
    }

    /// The node-IDs that the user has named, and no bus has.
    pub(super) fn missing_nodes(&self) -> Vec<Step> {
        let Facts { buses, scans, options, .. } = self.facts;
        // With a bus dead, a node that is missing may well be there.
        if scans.iter().any(|scan| scan.why_dead().is_some()) {
            return Vec::new();
        }
        let present: HashSet<NodeId> = self.steps.keys().map(|&(_, node)| node).collect();
        let (name, bus) = if let [only] = buses { (&*only.name, Some(0)) } else { ("any", None) };
        let missing =
            options.nodes.iter().filter(|&&it| options.chooses(it) && !present.contains(&it));
        let refused = |&node: &NodeId| {
            let mut step = Step::of_place(name, bus, node);
            step.refuse(Cause::NoAnswer, None);
            step
        };
        missing.map(refused).collect()
    }
}
