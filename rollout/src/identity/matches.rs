//! Which of the journal's entries each module on the buses is. Every search is a look-up, so the
//! time grows with the number of modules and no faster.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};

use elmbflash_flasher::serial_text;
use elmbflash_protocol::NodeId;

use super::{check, has_serial, runs_image, serials};
use crate::record::{Bus, Entry, Holds, Journal};
use crate::scan::{Program, Scan, Seen};

/// A bus's position among the job's, and a node-ID.
pub(crate) type Place = (usize, NodeId);

pub(crate) struct Matches {
    entries: HashMap<Place, usize>,
    /// For each entry, where it was found.
    places: Vec<Option<Place>>,
    /// For each entry, the bus where it is to be expected.
    homes: Vec<Option<Home>>,
}

#[derive(Clone, Copy)]
struct Home {
    bus: usize,
    /// Only the order of the buses suggests it.
    is_guess: bool,
}

/// How readily a module is taken for an entry's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rule {
    /// For a rollout. A module at another place that runs something unknown gets backups of its own,
    /// since its serial number may be a copy.
    Wary,
    /// For a rollback, which has no use for new entries.
    Trusting,
    /// For `rollback --force`: a module at its place may also have another serial number.
    Forced,
}

impl Matches {
    /// By place first, since nothing keeps two modules from having one serial number.
    pub fn find(journal: &Journal, buses: &[Bus], scans: &[Scan], rule: Rule) -> Self {
        let entries = journal.modules();
        let homes = homes(entries, buses, scans);
        let mut by_place: HashMap<Place, Vec<usize>> = HashMap::new();
        let mut unfinished: HashMap<usize, Vec<usize>> = HashMap::new();
        for (index, (entry, home)) in entries.iter().zip(&homes).enumerate() {
            let Some(home) = home else { continue };
            by_place.entry((home.bus, entry.node)).or_default().push(index);
            let is_absent = !scans[home.bus].modules.contains_key(&entry.node);
            if entry.is_unfinished() && entry.any_serial().is_some() && is_absent {
                unfinished.entry(home.bus).or_default().push(index);
            }
        }
        let passes = |index: usize, seen: &Seen, force| {
            check(&entries[index], journal.release_of(&entries[index]), seen, force).is_ok()
        };
        let may_have_moved = |index: usize, seen: &Seen| {
            let entry = &entries[index];
            let is_unchanged = entry.holds != Holds::New
                && seen.serial.is_some_and(|serial| has_serial(entry, serial))
                && (entry.node, entry.before.crc) == (seen.node, seen.crc_value());
            rule != Rule::Wary
                || seen.program == Program::Bootloader
                || runs_image(entry, journal.release_of(entry), seen)
                || is_unchanged
        };
        let is_certain = |index: usize| homes[index].is_some_and(|home| !home.is_guess);

        let places = vec![None; entries.len()];
        let mut found = Self { entries: HashMap::new(), places, homes: homes.clone() };
        let at_place = |bus, seen: &Seen| by_place.get(&(bus, seen.node));
        found.pair(entries, scans, at_place, |index, seen| {
            passes(index, seen, false) && (is_certain(index) || may_have_moved(index, seen))
        });

        let mut by_serial: HashMap<&str, Vec<usize>> = HashMap::new();
        for index in (0..entries.len()).filter(|&index| found.places[index].is_none()) {
            serials(&entries[index]).for_each(|it| by_serial.entry(it).or_default().push(index));
        }
        let of_serial = |_, seen: &Seen| by_serial.get(&*serial_text(seen.serial?));
        found.pair(entries, scans, of_serial, |index, seen| {
            passes(index, seen, false) && may_have_moved(index, seen)
        });

        // NIKHEF's old bootloaders all wait at one node-ID, and give the serial number only once they
        // are held. It is checked then.
        let waiting = |bus, seen: &Seen| {
            let is_anonymous = (seen.program, seen.serial) == (Program::Bootloader, None);
            unfinished.get(&bus).filter(|_| is_anonymous && seen.node == NodeId::DEFAULT)
        };
        found.pair(entries, scans, waiting, |_, _| true);

        if rule == Rule::Forced {
            found.pair(entries, scans, at_place, |index, seen| passes(index, seen, true));
        }
        found
    }

    /// Gives each module without an entry the free one of its `candidates` that `fits`. Of several
    /// that do, it takes none, unless they are of one place: a module that was replaced and came back
    /// has two.
    fn pair<'a>(
        &mut self,
        entries: &[Entry],
        scans: &[Scan],
        candidates: impl Fn(usize, &Seen) -> Option<&'a Vec<usize>>,
        fits: impl Fn(usize, &Seen) -> bool,
    ) {
        for (bus, seen) in all_modules(scans) {
            if self.entries.contains_key(&(bus, seen.node)) {
                continue;
            }
            let free = candidates(bus, seen).into_iter().flatten().copied();
            let mut fitting = free.filter(|&it| self.places[it].is_none() && fits(it, seen));
            let place = |index: usize| (&entries[index].bus, entries[index].node);
            if let Some(first) = fitting.next()
                && fitting.all(|other| place(other) == place(first))
            {
                self.entries.insert((bus, seen.node), first);
                self.places[first] = Some((bus, seen.node));
            }
        }
    }

    pub fn entry_at(&self, place: Place) -> Option<usize> {
        self.entries.get(&place).copied()
    }

    pub fn place_of(&self, entry: usize) -> Option<Place> {
        self.places[entry]
    }

    /// The bus where `entry` is to be expected, if that is one of the job's.
    pub fn home(&self, entry: usize) -> Option<usize> {
        self.homes[entry].map(|home| home.bus)
    }

    /// As [`home`](Self::home), unless only the order of the buses suggests it.
    pub fn certain_home(&self, entry: usize) -> Option<usize> {
        self.homes[entry].filter(|home| !home.is_guess).map(|home| home.bus)
    }
}

fn all_modules(scans: &[Scan]) -> impl Iterator<Item = (usize, &Seen)> {
    let of_bus = scans.iter().enumerate();
    of_bus.flat_map(|(bus, scan)| scan.modules.values().map(move |seen| (bus, seen)))
}

/// Ports get new names, and may exchange them. A recorded bus is:
///
/// 1. the one where more of its serial numbers are than on the bus of its name;
/// 2. or else the bus of its name;
/// 3. or else, if as many buses are left on both sides, the one in its position among those.
fn homes(entries: &[Entry], buses: &[Bus], scans: &[Scan]) -> Vec<Option<Home>> {
    let named: HashMap<&str, usize> = buses.iter().map(|bus| &*bus.name).zip(0..).collect();
    let mut names = HashSet::new();
    let recorded: Vec<&str> =
        entries.iter().map(|it| &*it.bus).filter(|&it| names.insert(it)).collect();

    let (mut homes, mut taken) = (HashMap::new(), HashSet::new());
    let by_name = recorded.iter().filter_map(|&name| Some((name, *named.get(name)?)));
    for (name, bus) in moved_buses(entries, &named, scans).into_iter().chain(by_name) {
        if !homes.contains_key(name) && taken.insert(bus) {
            // A bus with a new name may be another one, whose modules have the same serial numbers.
            homes.insert(name, Home { bus, is_guess: !named.contains_key(name) });
        }
    }
    let lost: Vec<_> = recorded.iter().filter(|&name| !homes.contains_key(name)).collect();
    let new: Vec<_> = (0..buses.len()).filter(|bus| !taken.contains(bus)).collect();
    if lost.len() == new.len() {
        for (&name, bus) in lost.into_iter().zip(new) {
            homes.insert(name, Home { bus, is_guess: !named.contains_key(name) });
        }
    }
    entries.iter().map(|entry| homes.get(&*entry.bus).copied()).collect()
}

/// The recorded buses whose modules are mostly on a bus of another name, the clearest first.
fn moved_buses<'a>(
    entries: &'a [Entry],
    named: &HashMap<&str, usize>,
    scans: &[Scan],
) -> Vec<(&'a str, usize)> {
    // A serial number and node-ID that two buses have says nothing.
    let mut bus_of: HashMap<(String, NodeId), Option<usize>> = HashMap::new();
    for (bus, seen) in all_modules(scans) {
        if let Some(serial) = seen.serial.map(serial_text) {
            bus_of.entry((serial, seen.node)).and_modify(|it| *it = None).or_insert(Some(bus));
        }
    }
    let mut votes: BTreeMap<(&str, usize), usize> = BTreeMap::new();
    for entry in entries {
        let own = named.get(&*entry.bus).copied();
        let seen = own.and_then(|bus| scans[bus].modules.get(&entry.node)?.serial);
        let elsewhere = || *bus_of.get(&(entry.any_serial()?.clone(), entry.node))?;
        let bus = if seen.is_some_and(|it| has_serial(entry, it)) { own } else { elsewhere() };
        bus.into_iter().for_each(|bus| *votes.entry((&entry.bus, bus)).or_default() += 1);
    }
    let mut ranked: Vec<_> = votes.into_iter().collect();
    // Of equal votes, a bus's own name goes first.
    ranked.sort_by_key(|&((name, bus), count)| Reverse((count, named.get(name) == Some(&bus))));
    let has_own_votes: HashSet<usize> = ranked
        .iter()
        .filter(|((name, bus), _)| named.get(name) == Some(bus))
        .map(|it| it.0.1)
        .collect();
    let is_free = |&(name, bus): &(&str, usize)| {
        named.get(name) == Some(&bus) || !has_own_votes.contains(&bus)
    };
    ranked.into_iter().map(|(pair, _)| pair).filter(is_free).collect()
}
