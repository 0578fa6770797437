//! What a page can be copied from, as it stands when the module decodes that page.

use elmbflash_protocol::{PAGE_SIZE, Page, PageData};

use super::index::Index;
use super::known::{Cell, KnownFlash, UNKNOWN};

/// The most places tried in one hash chain.
const DEPTH: usize = 32;
/// Places in flash tried for each byte, on average. Real code needs fewer; repetitive data would
/// fill every chain at every byte, and take seconds.
const EFFORT: usize = 8;

fn common_length(a: &[Cell], b: &[Cell]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// The module's page buffer, unrolled: the previous record and then this one.
pub(super) struct Ring {
    cells: [Cell; 2 * PAGE_SIZE],
    index: Index<2>,
    /// For each place in this record, the last one before it with the same hash.
    nearest: [Option<u16>; PAGE_SIZE],
}

impl Ring {
    /// `previous` is as much of the previous record as may be relied on.
    pub(super) fn new(previous: &[u8], data: &PageData) -> Self {
        let mut cells = [UNKNOWN; 2 * PAGE_SIZE];
        for (place, &byte) in (0..).zip(previous).chain((PAGE_SIZE..).zip(data)) {
            cells[place] = byte.into();
        }
        let mut index = Index::new(4 * PAGE_SIZE);
        let mut nearest = [None; PAGE_SIZE];
        for place in 0..cells.len() {
            if let Some(at) = place.checked_sub(PAGE_SIZE) {
                nearest[at] = index.places(&cells[place..]).next().map(|from| from as u16);
            }
            index.insert(&cells, place);
        }
        Self { cells, index, nearest }
    }

    /// The longest copy to offset `at`: its source's offset in the buffer, and its length.
    pub(super) fn longest(&self, at: usize) -> Option<(u8, usize)> {
        let wanted = &self.cells[PAGE_SIZE + at..];
        self.index
            .chain(self.nearest[at].map(usize::from))
            .take_while(|&from| from >= at)
            .take(DEPTH)
            .map(|from| (from as u8, common_length(&self.cells[from..], wanted)))
            .max_by_key(|&(_, length)| length)
    }
}

/// Two indexes over the same places. The long key finds matches that the short one misses when many
/// places start with the same instruction.
struct Indexes {
    short: Index<3>,
    long: Index<6>,
}

impl Indexes {
    fn new(places: usize) -> Self {
        Self { short: Index::new(places), long: Index::new(places) }
    }

    fn insert(&mut self, cells: &[Cell], places: impl Iterator<Item = usize>) {
        for place in places {
            self.short.insert(cells, place);
            self.long.insert(cells, place);
        }
    }

    fn find(&self, wanted: &[Cell], depth: usize, found: &mut Vec<usize>) {
        found.extend(self.long.places(wanted).take(depth));
        found.extend(self.short.places(wanted).take(depth));
    }
}

/// The module's flash as the stream goes along.
pub(super) struct Flash {
    cells: Vec<Cell>,
    /// What was there before the stream, the pages that are overwritten soonest first.
    old: Indexes,
    /// What the stream has written, newest first.
    new: Indexes,
    written: Vec<bool>,
    /// The [`EFFORT`] not spent yet.
    credit: usize,
}

impl Flash {
    /// The flash before the pages in `order` are written.
    pub(super) fn new(known: &KnownFlash, order: &[Page]) -> Self {
        let cells = known.readable();
        let pages = cells.len() / PAGE_SIZE;
        let mut old = Indexes::new(cells.len());
        let kept = (0..pages as u16).map(Page).filter(|page| !order.contains(page));
        for page in kept.chain(order.iter().rev().copied()) {
            old.insert(&cells, places_in(page));
        }
        Self { old, new: Indexes::new(cells.len()), written: vec![false; pages], cells, credit: 0 }
    }

    /// `page` now starts with `bytes`. The rest of it is not to be relied on.
    pub(super) fn write(&mut self, page: Page, bytes: &[u8]) {
        for (offset, cell) in self.cells[places_in(page)].iter_mut().enumerate() {
            *cell = bytes.get(offset).map_or(UNKNOWN, |&byte| byte.into());
        }
        self.written[usize::from(page.0)] = true;
        self.new.insert(&self.cells, places_in(page));
    }

    /// Replaces `found` with addresses that may start as `wanted` does.
    pub(super) fn find(&mut self, wanted: &[Cell], found: &mut Vec<usize>) {
        let stale = |place: usize| self.written[place / PAGE_SIZE];
        self.old.short.drop_stale(wanted, stale);
        self.old.long.drop_stale(wanted, stale);
        found.clear();
        self.credit += EFFORT;
        let depth = (self.credit / EFFORT).min(DEPTH);
        self.old.find(wanted, depth, found);
        self.new.find(wanted, depth, found);
        self.credit -= found.len();
    }

    /// How many bytes of `wanted` stand at `address`.
    pub(super) fn match_length(&self, address: usize, wanted: &[Cell]) -> usize {
        common_length(self.cells.get(address..).unwrap_or_default(), wanted)
    }
}

fn places_in(page: Page) -> std::ops::Range<usize> {
    let start = page.start().0 as usize;
    start..start + PAGE_SIZE
}
