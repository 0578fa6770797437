//! The values that options take.

use std::collections::BTreeSet;
use std::num::NonZeroU8;
use std::time::Duration;

use elmbflash_flasher::StreamId;
use elmbflash_flasher::bus::Adapter;
use elmbflash_protocol::{Chip, NodeId};

/// Node-IDs in order, each once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Nodes(Vec<NodeId>);

impl Nodes {
    /// The nodes of an option that may be repeated.
    pub fn merge(lists: &[Self]) -> Vec<NodeId> {
        NodeId::all().filter(|node| lists.iter().any(|list| list.0.contains(node))).collect()
    }
}

pub fn node(text: &str) -> Result<NodeId, String> {
    let number = integer(text.trim()).and_then(|number| u8::try_from(number).ok());
    number.and_then(NodeId::new).ok_or(format!("`{text}` is not a node-ID from 1 to 127"))
}

pub fn nodes(text: &str) -> Result<Nodes, String> {
    let mut nodes = BTreeSet::new();
    for part in text.split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let range = node(first)?..=node(last)?;
        if range.is_empty() {
            return Err(format!("the range {part} runs backwards"));
        }
        nodes.extend(NodeId::all().filter(|node| range.contains(node)));
    }
    Ok(Nodes(nodes.into_iter().collect()))
}

/// As [`nodes`] reads them: `1-5,9`.
pub fn ranges(nodes: &[NodeId]) -> String {
    let numbers = Vec::from_iter(BTreeSet::from_iter(nodes.iter().map(|node| node.get())));
    let runs = numbers.chunk_by(|one, next| one + 1 == *next).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}

pub fn chip(text: &str) -> Result<Chip, String> {
    let chip = Chip::ALL.into_iter().find(|chip| chip.name().eq_ignore_ascii_case(text));
    chip.ok_or("the chips are at90can32, at90can64, at90can128 and atmega128".into())
}

pub fn bitrate(text: &str) -> Result<u32, String> {
    let rate =
        scaled(text, &["bit/s", "bps", "bit"]).filter(|rate| (1000..=1_000_000).contains(rate));
    rate.ok_or("write a CAN bit rate of at most 1M, such as 125k or 125000".into())
}

/// The value of `--bitrate` on a bus.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bitrate {
    Auto,
    Fixed(u32),
}

pub fn bitrate_or_auto(text: &str) -> Result<Bitrate, String> {
    if text.eq_ignore_ascii_case("auto") {
        Ok(Bitrate::Auto)
    } else {
        bitrate(text).map(Bitrate::Fixed)
    }
}

/// As [`bitrate`] reads it: `125k`.
pub fn short_bitrate(bitrate: u32) -> String {
    match bitrate {
        1_000_000 => "1M".into(),
        _ => format!("{}k", f64::from(bitrate) / 1000.0),
    }
}

pub fn clock(text: &str) -> Result<u32, String> {
    let hertz = scaled(text, &["hz"]).filter(|&hertz| hertz >= 1000);
    hertz.ok_or("write a frequency such as 4MHz, 7.3728MHz or 4000000".into())
}

pub fn percent(text: &str) -> Result<NonZeroU8, String> {
    let percent = text.trim_end_matches('%').parse().ok();
    percent.filter(|percent: &NonZeroU8| percent.get() <= 100).ok_or("write 1 to 100".into())
}

pub fn duration(text: &str) -> Result<Duration, String> {
    const YEAR: f64 = 365.0 * 86_400.0;
    let units = [("ms", 0.001), ("s", 1.0), ("min", 60.0), ("m", 60.0), ("", 1.0)];
    units
        .into_iter()
        .find_map(|(unit, factor)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * factor))
        .filter(|&seconds| seconds > 0.0 && seconds <= YEAR)
        .map(Duration::from_secs_f64)
        .ok_or("write a time such as 30, 30s, 500ms or 5min".into())
}

/// Always hexadecimal, as identifiers are in every CAN tool.
pub fn stream_id(text: &str) -> Result<StreamId, String> {
    let text = text.to_ascii_lowercase();
    let id = u16::from_str_radix(text.trim_start_matches("0x").trim_end_matches('h'), 16)
        .map_err(|_| "write a hexadecimal identifier such as 6D0")?;
    StreamId::new(id).map_err(|error| format!("{error}: {}", error.help()))
}

pub fn interface(text: &str) -> Result<Adapter, String> {
    let adapter = text.parse().ok().filter(|adapter: &Adapter| adapter.interface().is_some());
    adapter.ok_or("write the name of a SocketCAN interface, such as vcan0".into())
}

pub fn loopback_port(text: &str) -> Result<u16, String> {
    let port = ["127.0.0.1:", "localhost:"].iter().find_map(|host| text.strip_prefix(host));
    port.unwrap_or(text).parse().map_err(|_| "write a port; only 127.0.0.1 is served".into())
}

fn integer(text: &str) -> Option<u32> {
    let text = text.to_ascii_lowercase();
    match text.strip_prefix("0x").or(text.strip_suffix('h')) {
        Some(digits) => u32::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

/// A decimal number, then perhaps `k` or `M`, then perhaps one of `units`.
fn scaled(text: &str, units: &[&str]) -> Option<u32> {
    let text = text.to_ascii_lowercase().replace([' ', '_'], "");
    let text = units.iter().find_map(|unit| text.strip_suffix(unit)).unwrap_or(&text);
    let (digits, factor) = [("k", 1e3), ("m", 1e6), ("", 1.0)]
        .into_iter()
        .find_map(|(prefix, factor)| Some((text.strip_suffix(prefix)?, factor)))?;
    let value = (digits.parse::<f64>().ok()? * factor).round();
    (0.0..=u32::MAX.into()).contains(&value).then_some(value as u32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_and_clocks_take_their_usual_spellings() {
        for text in ["125k", "125K", "125000", "125kbit/s", "125 kbps", "0.125M"] {
            assert_eq!(bitrate(text), Ok(125_000), "{text}");
        }
        for text in ["7.3728MHz", "7372800", "7372.8kHz", "7.3728m", "7_372_800Hz"] {
            assert_eq!(clock(text), Ok(7_372_800), "{text}");
        }
        for text in ["", "0", "125", "2M", "-125k", "nan", "infk", "fast"] {
            assert!(bitrate(text).is_err(), "{text}");
        }
        assert!(clock("4").is_err());
    }

    #[test]
    fn node_lists_are_sorted_and_never_hold_node_0() {
        let numbers = |text| nodes(text).map(|list| list.0.iter().map(|id| id.get()).collect());
        assert_eq!(numbers("10-12, 1,0x1F,11"), Ok(vec![1, 10, 11, 12, 31]));
        for text in ["", "0", "0-5", "128", "257", "5-", "9-3", "1,,2", "-1"] {
            assert!(numbers(text).is_err(), "{text}");
        }
    }

    #[test]
    fn node_lists_print_as_ranges() {
        let list = [9, 127, 1, 2, 3, 3, 5, 4, 126].map(|number| NodeId::new(number).unwrap());
        assert_eq!(ranges(&list), "1-5,9,126-127");
        assert_eq!(ranges(&[]), "");
    }

    #[test]
    fn times_percentages_and_identifiers_are_bounded() {
        assert_eq!(duration("500ms"), Ok(Duration::from_millis(500)));
        assert_eq!(duration("2min"), duration("120"));
        assert!(["0", "-1", "inf", "1e30", "s"].iter().all(|text| duration(text).is_err()));
        assert_eq!(percent("30%").map(NonZeroU8::get), Ok(30));
        assert!(percent("0").is_err() && percent("101").is_err());
        assert_eq!(stream_id("0x6d1"), stream_id("6D1h"));
        assert!(stream_id("6D1").is_ok() && stream_id("200").is_err());
    }
}
