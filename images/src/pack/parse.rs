//! Chooses a page's steps: a shortest path through its offsets.
//!
//! What a copy costs depends on the displacement that the path has left in force, so each offset
//! keeps the few cheapest arrivals with different displacements, not just one.

use elmbflash_protocol::page_code::{ADDRESS_MASK, EXTENDED, MIN_COPY};
use elmbflash_protocol::{PAGE_SIZE, Page, PageData};

use super::known::Cell;
use super::sources::{Flash, Ring};
use super::steps::{SHORT_COPY, Source, Step};

/// Costs count bytes, and break ties toward fewer tokens, which take the module time.
const BYTE: u32 = 256;
const TOKEN: u32 = BYTE + 1;
/// Arrivals kept at each offset.
const WIDTH: usize = 6;
/// An arrival dearer than the best by this much cannot gain it back: a displacement costs two bytes.
const HOPELESS: u32 = 2 * BYTE;
/// A copy this long is taken without looking for others inside it.
const LONG_ENOUGH: usize = 48;
/// How far past a copy's end to look for its displacement matching again.
const RESUME_WITHIN: usize = 8;

/// One way to have decoded the page up to some offset.
#[derive(Clone, Copy)]
struct Arrival {
    /// Includes the token of the step under way.
    cost: u32,
    displacement: u32,
    /// Literals in the step under way.
    literals: u16,
    /// The last whole step, as an index into [`Parser::trail`].
    last_step: Option<u32>,
}

#[derive(Default)]
pub(super) struct Parser {
    /// In force at the start of the next page.
    displacement: u32,
    /// For each offset, cheapest first.
    arrivals: Vec<Vec<Arrival>>,
    /// Steps, each with the index of the one before it.
    trail: Vec<(Step, Option<u32>)>,
    /// Scratch space for [`Flash::find`].
    found: Vec<usize>,
}

impl Parser {
    /// The steps for `data`. Only a flash page, not a command, copies from flash.
    pub(super) fn parse(
        &mut self,
        data: &PageData,
        ring: &Ring,
        mut flash: Option<(&mut Flash, Page)>,
    ) -> Vec<Step> {
        let cells = data.map(Cell::from);
        self.trail.clear();
        self.arrivals.resize(PAGE_SIZE + 1, Vec::new());
        self.arrivals.iter_mut().for_each(Vec::clear);
        let displacement = self.displacement;
        self.arrive(0, Arrival { cost: TOKEN, displacement, literals: 0, last_step: None });

        let mut at = 0;
        while at < PAGE_SIZE {
            let here = std::mem::take(&mut self.arrivals[at]);
            let mut longest = 0;
            if let Some((offset, length)) = ring.longest(at) {
                here.iter().for_each(|from| self.copy(at, from, Source::Near(offset), length));
                longest = length;
            }
            if let Some((flash, page)) = &mut flash {
                let address = page.start().0 as usize + at;
                longest = longest.max(self.copy_flash(at, &here, flash, address, &cells[at..]));
            }
            for from in &here {
                let literals = from.literals + 1;
                let bytes = if literals == EXTENDED.into() { 2 } else { 1 };
                self.arrive(at + 1, Arrival { cost: from.cost + bytes * BYTE, literals, ..*from });
            }
            self.arrivals[at] = here;
            at += if longest >= LONG_ENOUGH { longest } else { 1 };
        }
        self.finish()
    }

    /// Tries the copies from flash to `address`, and returns the longest one's length.
    fn copy_flash(
        &mut self,
        at: usize,
        here: &[Arrival],
        flash: &mut Flash,
        address: usize,
        wanted: &[Cell],
    ) -> usize {
        let mut longest = 0;
        for from in here {
            let source = (address + from.displacement as usize) & ADDRESS_MASK as usize;
            let length = flash.match_length(source, wanted);
            self.copy(at, from, Source::Same, length);
            longest = longest.max(length);
        }

        let mut found = std::mem::take(&mut self.found);
        flash.find(wanted, &mut found);
        let mut longest_far = MIN_COPY;
        for &source in &found {
            let length = flash.match_length(source, wanted);
            // Similar code often differs in one operand only, so the same copy may match again after it.
            let resumes = || {
                (length + 1..(length + 1 + RESUME_WITHIN).min(wanted.len() - 1))
                    .any(|skip| flash.match_length(source + skip, &wanted[skip..skip + 2]) == 2)
            };
            if length > longest_far || length > MIN_COPY && resumes() {
                let displacement = source.wrapping_sub(address) as u32 & ADDRESS_MASK;
                self.copy(at, &here[0], Source::Far(displacement), length);
                longest_far = longest_far.max(length);
            }
        }
        self.found = found;
        longest.max(longest_far)
    }

    /// Ends `from`'s step with a copy of up to `longest` bytes.
    fn copy(&mut self, at: usize, from: &Arrival, source: Source, longest: usize) {
        // The tail of a match is a match too, so cutting a copy short pays only to save its
        // extension byte, or to leave the next copy its two bytes.
        for length in [longest, longest.saturating_sub(1), SHORT_COPY] {
            if !(MIN_COPY..=longest).contains(&length) {
                continue;
            }
            let next_token = if at + length < PAGE_SIZE { TOKEN } else { 0 };
            let arrival = Arrival {
                cost: from.cost + source.size(length) * BYTE + next_token,
                displacement: if let Source::Far(new) = source { new } else { from.displacement },
                literals: 0,
                last_step: Some(self.trail.len() as u32),
            };
            if self.arrive(at + length, arrival) {
                let step = Step { literals: from.literals.into(), copy: Some((source, length)) };
                self.trail.push((step, from.last_step));
            }
        }
    }

    /// Whether `arrival` is worth keeping at offset `at`.
    fn arrive(&mut self, at: usize, arrival: Arrival) -> bool {
        let arrivals = &mut self.arrivals[at];
        if arrivals.first().is_some_and(|best| arrival.cost > best.cost + HOPELESS) {
            return false;
        }
        if let Some(rival) = arrivals.iter().position(|a| a.displacement == arrival.displacement) {
            if arrivals[rival].cost <= arrival.cost {
                return false;
            }
            arrivals.remove(rival);
        }
        let place = arrivals.iter().take_while(|other| other.cost <= arrival.cost).count();
        if place == WIDTH {
            return false;
        }
        arrivals.truncate(WIDTH - 1);
        arrivals.insert(place, arrival);
        true
    }

    fn finish(&mut self) -> Vec<Step> {
        let best = self.arrivals[PAGE_SIZE][0];
        self.displacement = best.displacement;
        let mut steps = Vec::new();
        if best.literals > 0 {
            steps.push(Step { literals: best.literals.into(), copy: None });
        }
        let mut link = best.last_step;
        while let Some(index) = link {
            let (step, before) = self.trail[index as usize];
            steps.push(step);
            link = before;
        }
        steps.reverse();
        steps
    }
}
