use super::*;

const SITE: &str = r#"version = 1

[images]
MiHV = "firmware/minihv.hex"

[[bus]]
name = "rack-a"
port = "can0"
bitrate = "250k"
modules = [
  { node = 1, device = "MiHV", serial = "M001", label = "5 µA – top" },
  { node = 2, device = "MiHV", image = "beta.hex" },
]

[[bus]]
name = "rack-b"
port = "slcan:localhost:3333"
modules = [
  { node = 1, device = "BATC" },
]
"#;

fn parse(content: impl AsRef<[u8]>) -> Result<SiteFile, SiteFileError> {
    SiteFile::parse(Path::new("pit/site.toml"), content.as_ref())
}

#[test]
fn a_module_gets_its_own_image_or_its_devices_or_none() {
    let site = parse(SITE).unwrap();
    let modules = site.buses.iter().flat_map(|bus| &bus.modules);
    let images = modules.map(|it| site.image_of(it).map(|image| (image.path.clone(), image.line)));
    let expected =
        [Some(("pit/firmware/minihv.hex".into(), 4)), Some(("pit/beta.hex".into(), 12)), None];
    assert_eq!(Vec::from_iter(images), expected);
    assert_eq!(site.buses[0].address(), BusAddress { name: "can0".into(), bitrate: Some(250_000) });
    assert_eq!(site.unused_images().count(), 0);
    assert_eq!(parse(SITE.replace("MiHV =", "MIHV =")).unwrap().unused_images().count(), 1);
}

#[test]
fn it_reads_the_same_however_it_was_saved() {
    let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    let ansi = SITE.chars().map(|it| if it == '–' { 0x96 } else { it as u8 }).collect();
    let windows = SITE.replace('\n', "\r\n");
    for saved in [
        format!("\u{FEFF}{windows}\x1A").into_bytes(),
        SITE.replace('\n', "\r").into_bytes(),
        SITE.trim_end().into(),
        utf16(&format!("\u{FEFF}{windows}")),
        utf16(SITE),
        ansi,
    ] {
        assert_eq!(parse(saved), parse(SITE));
    }
}

#[test]
fn each_mistake_is_named_with_its_line() {
    for (right, wrong, line, words) in [
        ("version = 1", "", 1, "version is missing"),
        ("version = 1", "version = 2\nnew = 1", 1, "later elmbflash"),
        ("version = 1", "version = 0", 1, "no version 0"),
        ("version = 1", "version = 1\nbefore = \"rm\"", 2, "unknown key `before`"),
        ("bitrate =", "baud =", 9, "unknown key `baud`"),
        ("serial =", "seriel =", 11, "unknown key `seriel`"),
        (", device = \"BATC\"", "", 19, "missing key `device`"),
        ("\"BATC\"", "\" \"", 19, "device is empty"),
        ("node = 2", "node = 1", 12, "node 1 of \"rack-a\" is listed twice, also on line 11"),
        ("node = 2", "node = 0", 12, "not a node-ID"),
        ("node = 2", "node = 257", 12, "not a node-ID"),
        ("node = 2", "node = \"2\"", 12, "expected a number"),
        ("\"rack-b\"", "\"rack-a\"", 16, "twice, also on line 7"),
        ("slcan:localhost:3333", "socketcan:can0", 17, "twice, also on line 8"),
        ("can0", "slcan:127.0.0.1:3333", 17, "twice, also on line 8"),
        ("can0", "/dev/ttyACM0", 8, "names no adapter"),
        ("\"250k\"", "250", 9, "not a CAN bit rate"),
        ("\"250k\"", "\"auto\"", 9, "not a CAN bit rate"),
        ("\"can0\"", "“can0”", 8, "typographic"),
        ("firmware/minihv", "firmware\\new", 4, "backslash"),
        ("firmware/minihv", "firmware\\minihv", 4, "backslash"),
    ] {
        let error = parse(SITE.replacen(right, wrong, 1)).unwrap_err();
        let text = format!("{error}: {}", error.help());
        assert!(text.starts_with(&format!("pit/site.toml, line {line}: ")), "{wrong}: {text}");
        assert!(text.contains(words), "{wrong}: {text}");
    }
    assert!(parse("version = 1\n").unwrap_err().problem.contains("no bus"));
}

#[test]
fn what_is_written_reads_back() {
    let mut site = parse(SITE).unwrap();
    assert_eq!(site.to_toml(), SITE);
    site.buses[1].bitrate = Some(83_333);
    site.buses[1].modules[0].label = Some("\" }, \\ \r\n\x1B[2J\u{7F}'''".into());
    assert_eq!(parse(site.to_toml()), Ok(site));
}
