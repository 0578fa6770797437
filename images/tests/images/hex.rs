use elmbflash_images::ErrorKind::{Empty, Malformed, TooLarge};
use elmbflash_images::{Format, Image, Warning, eeprom_to_hex};
use elmbflash_protocol::ByteAddress;

use crate::support::{END, Random, code, hex, image, parse, record, refused, utf16};

fn clean() -> String {
    hex(&[(0, &code(100))])
}

#[test]
fn every_way_of_saving_gives_the_same_image() {
    let text = clean();
    let marked = format!("\u{FEFF}; Prüfstand 試験\r\n{text}\u{1A}");
    let latin1 = [b"# Pr\xFCfstand\n", text.as_bytes(), b"// \x85\xFF\n"].concat();
    let variants: [(&str, Vec<u8>); 19] = [
        ("CRLF", text.replace('\n', "\r\n").into()),
        ("CR", text.replace('\n', "\r").into()),
        ("CRCRLF", text.replace('\n', "\r\r\n").into()),
        ("no final newline", text.trim_end().into()),
        ("lower case", text.to_lowercase().into()),
        ("UTF-8 BOM", marked.clone().into()),
        ("UTF-16LE", utf16(&marked, u16::to_le_bytes)),
        ("UTF-16BE", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16LE, no BOM", utf16(&text, u16::to_le_bytes)),
        ("UTF-16BE, no BOM", utf16(&text, u16::to_be_bytes)),
        ("UTF-32", marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect()),
        ("white space", text.replace('\n', " \t\n\n\u{A0}  ").into()),
        ("Latin-1 comments", latin1),
        ("remarks", text.replace('\n', " ; remark\n").into()),
        ("record in a comment", format!("; {END}{text}").into()),
        ("title", format!("Release 2, built 2012-07-05 12:00\n{text}-- \nsignature\n").into()),
        ("NULs", format!("{text}\0\0\0").into()),
        ("Ctrl-Z and a newline", format!("{text}\u{1A}\r\n").into()),
        ("Ctrl-Z on the last record", format!("{}\u{1A}\n", text.trim_end()).into()),
    ];
    for (what, content) in variants {
        for name in ["app.hex", "app.bin", "app"] {
            let image = Image::parse(name, &content).unwrap_or_else(|e| panic!("{what}: {e}"));
            assert_eq!(image.bytes(), code(100), "{what}");
            assert_eq!((image.format(), image.warnings()), (Format::IntelHex, &[][..]), "{what}");
        }
    }
}

#[test]
fn records_may_be_long_repeated_and_out_of_order() {
    let bytes = code(300);
    let text = [
        record(5, 0, &[0; 4]),
        record(0, 255, &bytes[255..]),
        record(0, 0, &bytes[..255]),
        record(0, 250, &bytes[250..260]),
        record(0, 0x4000, &[]),
        record(3, 0, &[0; 4]),
    ];
    let image = parse(text.concat() + END).unwrap();
    assert_eq!(image.bytes(), bytes);
    assert_eq!(image.ranges(), [ByteAddress(0)..ByteAddress(300)]);
}

#[test]
fn linear_offsets_carry_and_segment_offsets_wrap() {
    let across = record(0, 0xFFFF, &[1, 2]);
    let linear = parse(across.clone() + END).unwrap();
    assert_eq!(linear.bytes()[0xFFFF..], [1, 2]);
    let segment = parse(record(2, 0, &[0x10, 0x00]) + &across + END).unwrap();
    assert_eq!((segment.bytes()[0x1_FFFF], segment.bytes()[0x1_0000]), (1, 2));
}

#[test]
fn gaps_are_blank_and_survive_writing() {
    let image = image(&[(0, &code(4)), (0xFFF9, &[7; 20])]);
    let ranges = [ByteAddress(0)..ByteAddress(4), ByteAddress(0xFFF9)..ByteAddress(0x1_000D)];
    assert_eq!((image.ranges(), image.size(), image.bytes()[4]), (&ranges[..], 24, 0xFF));
    let again = parse(image.to_hex()).unwrap();
    assert_eq!((again.bytes(), again.ranges()), (image.bytes(), image.ranges()));
}

#[test]
fn other_memories_are_left_out_with_a_warning() {
    let runs: [(u32, &[u8]); 5] = [
        (0, &code(8)),
        (0x80_0106, &[0; 2]),
        (0x81_0100, &[1; 40]),
        (0x82_0000, &[2; 3]),
        (0xFFFF_FFF0, &[3; 16]),
    ];
    let image = image(&runs);
    assert_eq!(image.bytes(), code(8));
    let expected = [
        Warning::LeftOut { memory: "RAM", address: 0x80_0106, bytes: 2 },
        Warning::LeftOut { memory: "EEPROM", address: 0x81_0100, bytes: 40 },
        Warning::LeftOut { memory: "fuse", address: 0x82_0000, bytes: 3 },
        Warning::LeftOut { memory: "non-flash", address: 0xFFFF_FFF0, bytes: 16 },
    ];
    assert_eq!(image.warnings(), expected);
}

#[test]
fn an_eeprom_is_never_an_application() {
    refused(parse(eeprom_to_hex(&code(2048))), Empty, "only EEPROM data");
    refused(Image::parse("app.EEP", clean().as_bytes()), Malformed, "EEPROM");
}

#[test]
fn nothing_in_a_comment_is_data() {
    let backup = eeprom_to_hex(&code(1024));
    let mark: String = backup.split_inclusive('\n').take(2).collect();
    let (first, rest) =
        clean().split_once('\n').map(|(a, b)| (a.to_owned(), b.to_owned())).unwrap();
    for records in [mark, record(0, 0x200, &[1, 2]), record(0, 0, &[9]), END.into()] {
        let marked = |mark: &str| records.lines().map(|line| format!("{mark}{line}\n")).collect();
        let comments: [String; 7] = [
            marked(";"),
            marked("# was "),
            marked("  //"),
            format!("/*\n{records}*/\n"),
            format!("/* old: {} */\n", records.replace('\n', " ")),
            format!("<!-- old\n{records}-->\n"),
            format!("; {}ustar /* \n", "-".repeat(255)),
        ];
        for comment in comments {
            let texts = [
                format!("{comment}{first}\n{rest}"),
                format!("{first}\n{comment}{rest}"),
                format!("{first} {comment}{rest}"),
                format!("{first}\n{rest}{comment}"),
            ];
            for text in texts {
                let image = parse(&text).unwrap_or_else(|error| panic!("{error}:\n{text}"));
                assert_eq!((image.bytes(), image.warnings()), (&code(100)[..], &[][..]), "{text}");
            }
            refused(parse(comment + &backup), Empty, "only EEPROM data");
        }
    }
    refused(parse(format!("{first}\n/* old\n{rest}")), Malformed, "line 2: a comment opens");
    assert_eq!(parse(format!("From build/*.o\n{}", clean())).unwrap().bytes(), code(100));
}

#[test]
fn refusals_name_file_line_and_cause() {
    let first = record(0, 0, &code(4));
    let second = record(0, 4, &[0xAA; 8]);
    let cases = [
        (second.replacen("AA", "AB", 1) + END, Malformed, 3, "checksum"),
        (second.clone(), Malformed, 3, "truncated"),
        (second[..15].to_owned(), Malformed, 3, "truncated"),
        (format!("{END}{second}"), Malformed, 4, "after the end record on line 3"),
        (format!("{END}\u{1A}{second}"), Malformed, 4, "after the end record"),
        (record(0, 1, &[0]) + END, Malformed, 3, "0001h is given as 94h and then as 00h"),
        (second.replace(':', "") + END, Malformed, 3, "does not start with `:`"),
        (second.replace(':', ";") + END, Malformed, 3, "in place of `:`"),
        (second.replacen('A', "G", 1) + END, Malformed, 3, "`G`"),
        (second.trim_end().to_owned() + END, Malformed, 3, "two records"),
        (format!("\0\0\0\n{END}"), Malformed, 3, "binary data"),
        (record(6, 0, &[]) + END, Malformed, 3, "record type"),
        (hex(&[(0x2_0000, &[1])]), TooLarge, 4, "20000h"),
    ];
    for (rest, kind, line, words) in cases {
        for newline in ["\n", "\r\n", "\r"] {
            let text = format!("; title\n{first}{rest}").replace('\n', newline);
            let error = refused(parse(text), kind, words);
            assert!(error.to_string().starts_with(&format!("app.hex, line {line}: ")), "{error}");
        }
    }
}

#[test]
fn empty_images_are_refused() {
    refused(parse(""), Empty, "empty");
    refused(parse(" \r\n\0\0"), Empty, "empty");
    refused(parse(END), Empty, "no data");
    refused(parse(hex(&[(0, &[0xFF; 64])])), Empty, "only FFh");
}

#[test]
fn unmarked_text_among_records_is_reported() {
    let image = parse(clean().replacen('\n', "\npage two\n", 1)).unwrap();
    assert_eq!(image.warnings(), [Warning::StrayText { line: 2 }]);
}

#[test]
fn one_damaged_byte_never_changes_the_image_unnoticed() {
    let text = Image::from_flash(&code(100)).to_hex().into_bytes();
    for at in 0..text.len() {
        for value in 0..=u8::MAX {
            let mut damaged = text.clone();
            damaged[at] = value;
            if let Ok(image) = Image::parse("app.bin", &damaged) {
                assert_eq!(image.bytes(), code(100), "byte {at} as {value:02X}");
            }
        }
    }
}

#[test]
fn any_flash_survives_writing_and_reading() {
    for seed in 0..20 {
        let mut random = Random(seed);
        let length = random.within(2..0x2_0001);
        let bytes = random.bytes(length);
        assert_eq!(parse(Image::from_flash(&bytes).to_hex()).unwrap().bytes(), bytes);
    }
}
