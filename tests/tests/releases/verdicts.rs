//! Builds of release.c, each with the verdict that the emulated test must give.

use elmbflash_emulator::check::{Subject, Verdict};

/// What the test must say: a verdict, the check that decides it, and words of its reason. For a
/// pass they are words of a warning, and no words mean that there is none.
pub type Expected = (Verdict, Option<Subject>, &'static [&'static str]);
/// The image's defines, the control's, and the result.
pub type Row = (&'static [&'static str], Option<&'static [&'static str]>, Expected);

const CLEAN: Expected = (Verdict::Pass, None, &[]);
const OLD: Option<&[&str]> = Some(&[]);

const fn warns(words: &'static [&'static str]) -> Expected {
    (Verdict::Pass, None, words)
}

const fn fails(subject: Subject, words: &'static [&'static str]) -> Expected {
    (Verdict::Fail, Some(subject), words)
}

const fn undecided(subject: Subject, words: &'static [&'static str]) -> Expected {
    (Verdict::Undecided, Some(subject), words)
}

/// The first byte says whether the settings are valid, and with which layout.
const LAYOUT_1: &str = "AT_START=uint8_t *at = (uint8_t *)1; if (eeprom_read_byte(at) != 1) \
    { errors = 1; eeprom_write_byte(at, 1); }";
const LAYOUT_2: &str = "AT_START=uint8_t *at = (uint8_t *)1; if (eeprom_read_byte(at) != 2) \
    { errors = 1; eeprom_write_byte(at, 2); }";
const NEEDS_ADC: &str = "IN_LOOP=if (!errors && !(PINB & 8)) \
    { errors = 0x80; send(0x80 + node, (const uint8_t[]){0, 0x50, 0x80, 4, 1, 0, 0, 0}, 8); }";
const RECURSES: &str = "IN_LOOP=__attribute__((noinline)) int deeper(volatile int n) \
    { volatile char room[40]; room[0] = n; return n ? deeper(n - 1) + room[0] : 0; } \
    if (seconds() >= 2) volts = deeper(200)";

/// Takes the SDO requests that meet `$condition` away from the main loop, and runs `$code` for them.
/// The request is in `d`.
macro_rules! on_request {
    ($condition:literal, $code:literal) => {
        concat!(
            "IN_LOOP=CANPAGE = 0x10; if (!(CANSTMOB & 0x20)) continue; ",
            "for (uint8_t i = 0; i < 8; i++) d[i] = CANMSG; if (",
            $condition,
            ") { listen(1, 0x600 + node); ",
            $code,
            " continue; }"
        )
    };
}

macro_rules! on_5e00 {
    ($code:literal) => {
        on_request!("d[0] >> 5 == 1 && d[2] == 0x5e", $code)
    };
}

/// The switches of release.c.
pub const SWITCHES: &[Row] = &[
    (&[], OLD, CLEAN),
    (
        &["WIPES_CALIBRATION"],
        None,
        fails(Subject::Eeprom, &["0200h to 020Fh (calibration)", "from main"]),
    ),
    (&["WIPES_SERIAL"], None, fails(Subject::Eeprom, &["serial number"])),
    (&["NAME=\"BATC\""], None, fails(Subject::Identity, &["\"BATC\""])),
    (
        &["REPORTS_A_FAULT"],
        None,
        fails(Subject::Health, &["settings were rejected", "1001h", "in send"]),
    ),
    (&["CRASHES_AFTER=3"], None, fails(Subject::Health, &["watchdog", "in main"])),
    (&["HANGS_AFTER=3"], None, fails(Subject::Health, &["stops answering", "in main"])),
    (&["HANGS"], None, fails(Subject::Start, &["CAN controller", "in main"])),
    (&["LACKS_5E00"], None, fails(Subject::HandBack, &["06020000h"])),
    (&["F_CPU=8000000UL"], None, fails(Subject::Start, &["62.5 kbit/s", "8 MHz"])),
    (&["COUNTS_BOOTS"], Some(&["COUNTS_BOOTS"]), warns(&["0300h"])),
];

/// One case of each other kind.
pub const KINDS: &[Row] = &[
    (&["AT_START=node = 31"], None, fails(Subject::Start, &["as node 31"])),
    (&["AT_START=while (!(PINE & 16)) {}"], None, undecided(Subject::Start, &["pin PE4"])),
    (
        &["IN_LOOP=if (seconds() >= 3) while (!(PINE & 16)) {}"],
        None,
        undecided(Subject::Health, &["pin PE4"]),
    ),
    (
        &["IN_LOOP=if (state == 5 && !volts++) send(0x200, d, 2)"],
        None,
        fails(Subject::OtherNodes, &["200h"]),
    ),
    (&[NEEDS_ADC], Some(&[NEEDS_ADC]), warns(&["the ADC fails"])),
    (
        &[LAYOUT_2],
        Some(&[LAYOUT_1]),
        fails(Subject::Health, &["1001h", "into its run after the update"]),
    ),
    (&[on_5e00!("cli(); wdt_enable(WDTO_15MS); for (;;) {}")], None, CLEAN),
];

pub const MORE_KINDS: &[Row] = &[
    (
        &[on_request!(
            "d[2] == 0x30 || (d[2] == 0x10 && d[1] != 0 && d[1] != 8)",
            "refuse(d, 2); send(0x580 + node, d, 8);"
        )],
        OLD,
        warns(&["no check of its flash"]),
    ),
    (
        &[on_request!("d[2] != 0x5e && !(d[2] == 0x10 && d[1] == 8)", "")],
        None,
        warns(&["no check of its flash"]),
    ),
    (
        &[on_request!("d[2] == 0x10 && d[1] == 8", "refuse(d, 2); send(0x580 + node, d, 8);")],
        None,
        fails(Subject::Identity, &["gives no name"]),
    ),
    (
        &[on_request!(
            "d[0] == 0x60 || (d[0] == 0x40 && d[2] == 0x10 && d[1] == 8)",
            "if (d[0] == 0x60) memcpy(d, \"\\1MiHV II\", 8); else { d[0] = 0x41; d[4] = 7; } \
             send(0x580 + node, d, 8);"
        )],
        None,
        fails(Subject::Identity, &["calls itself \"MiHV II\""]),
    ),
    (
        &[on_request!("d[2] == 0x30 && d[3] == 1", "for (;;) {}")],
        None,
        fails(Subject::Health, &["watchdog"]),
    ),
    (&["IN_LOOP=for (uint16_t t = ticks; ticks - t < 30;) wdt_reset()"], None, CLEAN),
    (
        &["IN_LOOP=PORTA = PINC; if (seconds() >= 3) CANGCON = 0"],
        None,
        fails(Subject::Health, &["stops answering"]),
    ),
    (
        &["IN_LOOP=PORTA = PINC; if (seconds() >= 3) while (!(PINE & 16)) wdt_reset()"],
        None,
        undecided(Subject::Health, &["waits for pin PE4,"]),
    ),
    (
        &[on_5e00!(
            "d[0] = 0x60; send(0x580 + node, d, 8); \
                    for (uint16_t t = seconds(); seconds() < t + 3;) wdt_reset(); \
                    ((void (*)(void))0x7000)();"
        )],
        None,
        CLEAN,
    ),
    (&["AT_START=while (seconds() < 5) {}"], None, CLEAN),
    (&["AT_START=while (seconds() < 13) {}"], None, warns(&["takes 13 s"])),
    (&["COUNTS_BOOTS"], OLD, fails(Subject::Eeprom, &["0300h", "--accept eeprom"])),
    (&["COUNTS_BOOTS"], None, warns(&["0300h"])),
    (&[LAYOUT_1], None, warns(&["first start"])),
    (&[LAYOUT_1], Some(&[LAYOUT_1]), CLEAN),
    (&[NEEDS_ADC], None, fails(Subject::Health, &["--from"])),
    (&["HANGS"], Some(&["HANGS"]), undecided(Subject::Start, &["does not run either"])),
    (&["F_CPU=8000000UL"], Some(&["F_CPU=8000000UL"]), undecided(Subject::Start, &["8 MHz"])),
    (&["CRASHES_AFTER=20"], None, CLEAN),
    (
        &["AT_START=eeprom_update_byte((uint8_t *)0x107, 9)"],
        None,
        fails(Subject::Eeprom, &["node-ID"]),
    ),
    (
        &["AT_START=eeprom_update_byte((uint8_t *)0x247, 0xff)"],
        None,
        fails(Subject::Eeprom, &["0247h"]),
    ),
    (&["AT_START=TCCR0A = 5; TIMSK0 = 1"], None, fails(Subject::Health, &["has no handler"])),
    (
        &["AT_START=UCSR0B = 0x10; while (!(UCSR0A & 0x80)) {}"],
        None,
        undecided(Subject::Start, &["USART0"]),
    ),
    (
        &["AT_START=wdt_enable(WDTO_15MS); while (!(PINE & 16)) {}"],
        None,
        undecided(Subject::Start, &["pin PE4"]),
    ),
    (
        &["AT_START=wdt_enable(WDTO_15MS); while (seconds() < 1) {}"],
        None,
        fails(Subject::Start, &["watchdog"]),
    ),
    (
        &["AT_START=volts = PINC; while (ticks || 1 + toggle) { if (ticks > 9) ticks = 1; }"],
        None,
        fails(Subject::Start, &["CAN controller"]),
    ),
    (
        &["AT_START=CLKPR = 0x80; CLKPR = 1", "F_CPU=2000000UL"],
        None,
        fails(Subject::HandBack, &["62.5 kbit/s"]),
    ),
    (&["IN_LOOP=PORTA = PINC", "CRASHES_AFTER=3"], None, fails(Subject::Health, &["watchdog"])),
    (
        &["IN_LOOP=PORTA = PINC", "HANGS_AFTER=3"],
        None,
        fails(Subject::Health, &["stops answering"]),
    ),
    (
        &["IN_LOOP=PORTA = PINC; if (seconds() >= 3) while (ticks) {}"],
        None,
        fails(Subject::Health, &["watchdog"]),
    ),
    (
        &["IN_LOOP=if (seconds() >= 3) ((void (*)(void))0)()"],
        None,
        fails(Subject::Health, &["address 0"]),
    ),
    (
        &["IN_LOOP=if (seconds() >= 3) ((void (*)(void))0x3000)()"],
        None,
        fails(Subject::Health, &["erased flash"]),
    ),
    (
        &["IN_LOOP=if (seconds() >= 3) CANGCON = 0"],
        None,
        fails(Subject::Health, &["stops answering"]),
    ),
    (&["IN_LOOP=if (seconds() >= 3) errors = 4"], None, fails(Subject::Health, &["voltage"])),
    (&["IN_LOOP=while (seconds() == 3) wdt_reset()"], None, CLEAN),
    (&[RECURSES], None, fails(Subject::Health, &["stack"])),
    (
        &["IN_LOOP=static uint16_t last; if (seconds() != last) \
           { last = seconds(); send(0x700 + node, &state, 1); send(0x180 + node, d, 8); }"],
        None,
        CLEAN,
    ),
    (
        &["IN_LOOP=if (!toggle) { toggle = 1; send(0, (const uint8_t[]){1, 0}, 2); }"],
        None,
        fails(Subject::OtherNodes, &["NMT command to every node"]),
    ),
    (
        &["IN_LOOP=if (seconds() == 3 && !toggle) { toggle = 1; send(0x601, d, 8); }"],
        None,
        fails(Subject::OtherNodes, &["SDO request to node 1"]),
    ),
    (&[on_5e00!("cli(); wdt_disable(); ((void (*)(void))0x7000)();")], None, CLEAN),
    (&[on_5e00!("")], None, fails(Subject::HandBack, &["stays in control"])),
    (&[on_5e00!("cli(); __asm__(\"jmp 0\");")], None, fails(Subject::HandBack, &["address 0"])),
    (
        &[on_5e00!(
            "d[0] = 0x80; d[4] = 0x22; d[5] = d[6] = 0; d[7] = 8; send(0x580 + node, d, 8);"
        )],
        None,
        fails(Subject::HandBack, &["08000022h"]),
    ),
    (
        &[on_5e00!(
            "if (PINE & 16) ((void (*)(void))0x7000)(); \
                    d[0] = 0x80; d[4] = 0x22; d[5] = d[6] = 0; d[7] = 8; send(0x580 + node, d, 8);"
        )],
        None,
        undecided(Subject::HandBack, &["pin PE4"]),
    ),
];
