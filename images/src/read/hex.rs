//! Reads Intel HEX.

use ihex::{ReaderError, Record};

use super::comments::{self, is_comment};
use super::text;
use crate::write::EEPROM_MARK;
use crate::{ErrorKind, ImageError};

/// Hexadecimal digits in a record with no data.
const SHORTEST_RECORD: usize = 10;

/// What the offsets in data records are added to.
#[derive(Clone, Copy)]
enum Base {
    Linear(u32),
    /// Offsets wrap within the segment's 64 KiB.
    Segment(u32),
}

enum Line {
    Record(Record),
    Comment,
    /// Text with no comment mark, which holds nothing like a record.
    Stray,
}

/// What a file holds besides its data.
pub(super) struct Findings {
    /// Its first records are [`EEPROM_MARK`].
    pub(super) is_eeprom_backup: bool,
    /// The first line of unmarked text among the records.
    pub(super) stray: Option<usize>,
}

/// Gives each run of data to `store`, with its address.
pub(super) fn load(
    text: &[u8],
    mut store: impl FnMut(u32, &[u8]) -> Result<(), ImageError>,
) -> Result<Findings, ImageError> {
    let text = comments::without_blocks(text)
        .map_err(|line| damaged("a comment opens here and never ends").at_line(line))?;
    let (mut records, mut marks) = (0, 0);
    let mut base = Base::Linear(0);
    let (mut last_record, mut end_record, mut stray) = (None, None, None);
    for (number, line) in text::lines(&text) {
        let line = match end_record {
            Some(_) => trim_leading_padding(line),
            None => line,
        };
        let record = match classify(line).map_err(|error| error.at_line(number))? {
            Line::Record(record) => record,
            Line::Stray if last_record.is_some() && end_record.is_none() => {
                stray = stray.or(Some(number));
                continue;
            }
            Line::Stray | Line::Comment => continue,
        };
        if let Some(end) = end_record {
            return Err(ImageError::new(
                ErrorKind::Malformed,
                format!("a record after the end record on line {end}"),
                "if two files were joined, flash one, or merge them with `srec_cat A -intel B -intel -o OUT -intel`",
            )
            .at_line(number));
        }
        last_record = Some(number);
        marks += usize::from(EEPROM_MARK.get(records) == Some(&record));
        records += 1;
        match record {
            Record::Data { offset, value } => {
                place(&mut store, base, offset, &value).map_err(|error| error.at_line(number))?;
            }
            Record::ExtendedLinearAddress(upper) => base = Base::Linear(u32::from(upper) << 16),
            Record::ExtendedSegmentAddress(upper) => base = Base::Segment(u32::from(upper) << 4),
            // An AVR starts at its reset vector, whatever the file says.
            Record::StartLinearAddress(_) | Record::StartSegmentAddress { .. } => {}
            Record::EndOfFile => end_record = Some(number),
        }
    }
    if end_record.is_none() {
        let error = damaged("no end record (:00000001FF) follows: the file is truncated");
        return Err(error.at_line(last_record.unwrap_or(1)));
    }
    Ok(Findings { is_eeprom_backup: marks == EEPROM_MARK.len(), stray })
}

/// The valid records in `text`, whatever surrounds them.
pub(super) fn records_anywhere(text: &[u8]) -> impl Iterator<Item = Record> {
    text.split(|&byte| byte == b':').skip(1).filter_map(|rest| parse(split_digits(rest).0).ok())
}

fn place(
    store: &mut impl FnMut(u32, &[u8]) -> Result<(), ImageError>,
    base: Base,
    offset: u16,
    value: &[u8],
) -> Result<(), ImageError> {
    match base {
        Base::Linear(base) => store(base + u32::from(offset), value),
        Base::Segment(base) => {
            let (first, wrapped) = value.split_at(value.len().min(0x1_0000 - usize::from(offset)));
            store(base + u32::from(offset), first)?;
            store(base, wrapped)
        }
    }
}

/// A damaged record must not pass for a comment, or its bytes would silently become a gap.
fn classify(line: &[u8]) -> Result<Line, ImageError> {
    if let Some(rest) = line.strip_prefix(b":") {
        let (digits, after) = split_digits(rest);
        let remark = trim_leading_padding(text::trim(after));
        // A line end that was damaged into a comment mark would hide the next record.
        let is_joined = !is_comment(remark) || after.get(1) == Some(&b':');
        if is_joined && records_anywhere(remark).next().is_some() {
            return Err(damaged("two records on one line"));
        }
        if !remark.is_empty() && !is_comment(remark) {
            let stranger = after[0].escape_ascii();
            return Err(damaged(format!(
                "the record holds `{stranger}`, which is not a hexadecimal digit"
            )));
        }
        return parse(digits).map(Line::Record).map_err(explain);
    }
    // One flipped bit turns a colon into a semicolon.
    if let Some((first, rest)) = line.split_first()
        && parse(rest).is_ok()
    {
        let first = first.escape_ascii();
        return Err(damaged(format!("the record starts with `{first}` in place of `:`")));
    }
    if line.is_empty() || is_comment(line) {
        return Ok(Line::Comment);
    }
    if line.iter().any(|&byte| text::is_control(byte)) {
        return Err(damaged("binary data among the records"));
    }
    let digits = line.iter().filter(|byte| byte.is_ascii_hexdigit()).count();
    let is_mostly_digits = digits >= SHORTEST_RECORD && digits * 5 >= line.len() * 4;
    if is_mostly_digits || records_anywhere(line).next().is_some() {
        return Err(damaged("the record does not start with `:`"));
    }
    Ok(Line::Stray)
}

fn trim_leading_padding(line: &[u8]) -> &[u8] {
    text::trim(&line[line.iter().take_while(|&&byte| text::is_padding(byte)).count()..])
}

fn split_digits(text: &[u8]) -> (&[u8], &[u8]) {
    text.split_at(text.iter().take_while(|byte| byte.is_ascii_hexdigit()).count())
}

fn parse(digits: &[u8]) -> Result<Record, ReaderError> {
    if digits.len() < SHORTEST_RECORD {
        return Err(ReaderError::RecordTooShort);
    }
    let record = format!(":{}", String::from_utf8_lossy(digits));
    // A cut record also fails its checksum, but its length is the better clue.
    let count = record.get(1..3).and_then(|count| usize::from_str_radix(count, 16).ok());
    match count.map(|count| digits.len().cmp(&(SHORTEST_RECORD + 2 * count))) {
        Some(std::cmp::Ordering::Less) => Err(ReaderError::RecordTooShort),
        Some(std::cmp::Ordering::Greater) => Err(ReaderError::RecordTooLong),
        _ => Record::from_record_string(&record),
    }
}

fn explain(error: ReaderError) -> ImageError {
    damaged(match error {
        ReaderError::ChecksumMismatch(computed, stored) => {
            format!(
                "bad checksum: the record has {stored:02X}h, and its bytes give {computed:02X}h"
            )
        }
        ReaderError::RecordTooShort => "the record is truncated: shorter than it says".to_owned(),
        ReaderError::RecordTooLong => "the record is longer than it says".to_owned(),
        other => format!("bad record: {other}"),
    })
}

fn damaged(cause: impl Into<String>) -> ImageError {
    ImageError::new(ErrorKind::Malformed, cause, "the file is damaged: build or copy it again")
}
