//! What one end writes, the other reads back, and no bytes make a reader panic. The values are
//! seeded, or all that there are.

use elmbflash_protocol::emergency::{self, Emergency};
use elmbflash_protocol::manifest::Footer;
use elmbflash_protocol::page_code::{ADDRESS_MASK, Decoder, Source};
use elmbflash_protocol::status::{Capabilities, Condition, Status};
use elmbflash_protocol::stream::{Commit, PADDING, Poll, RecordHeader, Report, Subscription};
use elmbflash_protocol::{
    ByteAddress, Chip, NodeId, PAGE_SIZE, Page, Trailer, crc16, crc16_from, crc32, crc32_from,
};
use fastrand::Rng;

fn for_many_seeds(property: impl Fn(&mut Rng)) {
    (0..2000).for_each(|seed| property(&mut Rng::with_seed(seed)));
}

fn bytes(random: &mut Rng, longest: usize) -> Vec<u8> {
    (0..random.usize(..=longest)).map(|_| random.u8(..)).collect()
}

fn addresses() -> impl Iterator<Item = ByteAddress> {
    (0..Chip::At90can128.flash_size()).map(ByteAddress)
}

#[test]
fn an_address_survives_as_page_word_and_trailer() {
    for address in addresses() {
        assert_eq!(address.page().byte(address.offset()), address);
        assert_eq!(address.word().byte(address.0 % 2 == 1), address);
        assert_eq!(Trailer::sealed(address).length(), Some(address));
    }
}

#[test]
fn a_trailer_has_a_length_only_if_it_starts_with_0_or_1() {
    for high in 0..=u8::MAX {
        assert_eq!(Trailer([high, 0x12, 0x34]).length().is_some(), high <= 1);
    }
}

#[test]
fn code_followed_by_its_crc_checks_to_zero_until_a_bit_flips() {
    for_many_seeds(|random| {
        let mut sealed = bytes(random, 600);
        sealed.extend(crc16(&sealed).to_be_bytes());
        assert_eq!(crc16(&sealed), 0);
        let at = random.usize(..sealed.len());
        sealed[at] ^= 1 << random.u8(..8);
        assert_ne!(crc16(&sealed), 0);
    });
}

#[test]
fn a_crc_may_be_computed_in_pieces() {
    for_many_seeds(|random| {
        let whole = bytes(random, 600);
        let (head, tail) = whole.split_at(random.usize(..=whole.len()));
        assert_eq!(crc16_from(crc16(head), tail), crc16(&whole));
        assert_eq!(crc32_from(crc32(head), tail), crc32(&whole));
    });
}

#[test]
fn any_eeprom_byte_gives_a_node_id() {
    for stored in 0..=u8::MAX {
        let expected = if (1..=127).contains(&stored) { stored } else { 31 };
        assert_eq!(NodeId::from_eeprom(stored).get(), expected);
    }
}

#[test]
fn what_a_bootloader_says_of_itself_is_read_back() {
    for chip in Chip::ALL {
        assert_eq!(Chip::from_signature(chip.signature()), Some(chip));
        for byte in 0..=u8::MAX {
            let announcement = Emergency::parse(&emergency::in_control(chip, byte));
            assert_eq!(announcement, Some(Emergency::InControl { reset_flags: byte }));
            for secure in [false, true] {
                let capabilities = Capabilities { stream_version: byte, secure, chip };
                assert_eq!(Capabilities::parse(capabilities.to_bytes()), Some(capabilities));
            }
        }
    }
    assert_eq!(Emergency::parse(&emergency::CANNOT_START), Some(Emergency::CannotStart));
}

#[test]
fn a_status_is_read_back() {
    for bits in 0..=u8::MAX {
        assert_eq!(Condition::from_bits(bits).to_bits(), bits & 0x1F);
    }
    for_many_seeds(|random| {
        let address = ByteAddress(random.u32(..1 << 24));
        let status = Status { address, condition: Condition::from_bits(random.u8(..)) };
        assert_eq!(Status::parse(status.to_bytes()), status);
    });
}

#[test]
fn the_hosts_stream_messages_are_read_back() {
    for_many_seeds(|random| {
        let subscription = Subscription { id: random.u16(..), session: random.u16(..) };
        assert_eq!(Subscription::parse(subscription.to_bytes()), subscription);

        let (frames, page) = (random.u8(1..=127), Page(random.u16(..0x200)));
        let header = RecordHeader { frames, page, check: random.u16(..) };
        assert_eq!(RecordHeader::parse(header.to_bytes()), header);
        assert_ne!(header.to_bytes()[0], PADDING);

        let trailer = Trailer([random.u8(..), random.u8(..), random.u8(..)]);
        let commit = Commit { end: ByteAddress(random.u32(..)), digest: random.u32(..), trailer };
        assert_eq!(Commit::parse(&commit.to_page()), commit);

        let poll = Poll { head: random.u8(..), tag: random.u8(..), node: random.u8(..) };
        assert_eq!(Poll::parse(&poll.to_bytes()), Some(poll));
    });
}

#[test]
fn a_frame_is_a_report_only_if_it_spells_one() {
    for_many_seeds(|random| {
        let frame = bytes(random, 8);
        let spelled = Report::parse(&frame).map(|Report { condition, tag, consumed, lacking }| {
            [&[Report::MARK | condition.to_bits(), tag, consumed], lacking].concat()
        });
        let is_report = frame.len() >= 3 && frame[0] >= Report::MARK;
        assert_eq!(spelled, is_report.then_some(frame));
    });
}

#[test]
fn a_footer_is_read_back_unless_its_mark_is_damaged() {
    for_many_seeds(|random| {
        let key_id = random.u32(..).to_le_bytes();
        let footer = Footer { key_id, signature_size: random.u16(..) };
        let mut stored = footer.to_bytes();
        assert_eq!(Footer::parse(stored), Some(footer));
        stored[random.usize(Footer::SIZE - 4..Footer::SIZE)] ^= random.u8(1..);
        assert_eq!(Footer::parse(stored), None);
    });
}

/// Endless noise as a page's code.
struct Noise<'a> {
    random: &'a mut Rng,
    taken: usize,
}

impl Source for Noise<'_> {
    fn next_byte(&mut self) -> u8 {
        self.taken += 1;
        self.random.u8(..)
    }

    fn read_flash(&mut self, from: ByteAddress, into: &mut [u8]) {
        assert!(from.0 <= ADDRESS_MASK && (1..=PAGE_SIZE).contains(&into.len()));
    }
}

#[test]
fn any_code_decodes_to_a_page_in_two_pages_worth_of_bytes() {
    for_many_seeds(|random| {
        let page = Page(random.u16(..0x200));
        let mut noise = Noise { random, taken: 0 };
        Decoder::new().decode(&mut noise, page, &mut [0; PAGE_SIZE]);
        assert!(noise.taken <= 2 * PAGE_SIZE);
    });
}

#[test]
fn each_feature_has_its_flag_and_the_first_release_has_none() {
    use elmbflash_protocol::status::Features;

    let offered = |flags| {
        let features = Features::parse([1, flags, 0x96, 0x81]);
        [features.trial, features.burst_read, features.anti_rollback]
    };
    assert_eq!(Features::parse([1, 0x01, 0x96, 0x81]), Features::default());
    assert_eq!(offered(0xF1), [false; 3]);
    assert_eq!(offered(0x02), [true, false, false]);
    assert_eq!(offered(0x04), [false, true, false]);
    assert_eq!(offered(0x08), [false, false, true]);
}

#[test]
fn a_long_version_is_not_taken_for_a_counter() {
    use elmbflash_protocol::manifest::Manifest;

    let mut manifest = Manifest([b'9'; Manifest::SIZE]);
    assert_eq!(manifest.counter(), 0);
    manifest.0[106..].copy_from_slice(&[0, 200]);
    assert_eq!(manifest.counter(), 200);
}
