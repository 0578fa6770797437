//! What only the C kit has: a size target, other people's compiler flags, and a cut-down build.

use std::process::Command;

use elmbflash_protocol::{ByteAddress, Chip, Trailer, emergency, object};
use elmbflash_tests::{CHIPS, Setup};

use crate::application::*;

const IDENTITY: [&str; 2] = ["-DELMBFLASH_NAME=\"Pump\"", "-DELMBFLASH_VERSION=\"1.0\""];

/// An application that is all start-up code, with a variable so that it has the code to clear it.
const EMPTY_APPLICATION: &str = "#include \"elmbflash.h\"
volatile bool flag;
bool elmbflash_send(uint16_t i, const uint8_t *d, uint8_t l) { return i && d && l; }
bool elmbflash_may_stop(void) { return flag; }
int main(void) { return 0; }";

/// The flash and the static RAM that the whole kit adds to a program.
fn cost(chip: Chip, flags: &[&str]) -> [u32; 2] {
    let folder = tempfile::tempdir().unwrap();
    let [main, elf] = ["main.c", "main.elf"].map(|name| folder.path().join(name));
    std::fs::write(&main, EMPTY_APPLICATION).unwrap();
    let [with, without] = [&["kits/c/elmbflash.c"][..], &[]].map(|kit| {
        run(avr_gcc(chip, &elf).args(["-Os", "-mrelax"]).args(flags).arg(&main).args(kit));
        let sizes = run(Command::new("avr-size").arg(&elf));
        let sizes = sizes.split_whitespace().filter_map(|word| word.parse().ok());
        let [code, data, variables, ..] = sizes.collect::<Vec<u32>>()[..] else { panic!() };
        [code + data, data + variables]
    });
    [with[0] - without[0], with[1] - without[1]]
}

#[test]
fn it_takes_at_most_1200_bytes_of_flash_and_32_of_ram() {
    for chip in CHIPS {
        let [flash, ram] = cost(chip, &IDENTITY);
        let long = cost(chip, &[IDENTITY[0], "-DELMBFLASH_VERSION=\"1.0.0\""]);
        let own = cost(chip, &["-DELMBFLASH_OWN_CANOPEN"]);
        println!("{chip}: {:?}; with a long text {long:?}; for a stack {own:?}", [flash, ram]);
        assert!((1..=1200).contains(&flash) && (1..=32).contains(&ram) && long[1] <= 32);
    }
}

#[test]
fn it_works_with_other_compiler_flags() {
    let flag_sets: [&[&str]; 5] = [
        &["-O0"],
        &["-O1", "-fno-omit-frame-pointer"],
        &["-O2", "-std=gnu11", "-fpack-struct", "-fshort-enums", "-funsigned-char"],
        &["-O3", "-mcall-prologues", "-pedantic"],
        &["-Os", "-flto", "-mrelax", "-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"],
    ];
    for (flags, chip) in flag_sets.into_iter().zip(CHIPS.into_iter().rev().cycle()) {
        println!("{flags:?}");
        let mut rig = running(&setup_holding(chip, &c_application(chip, flags)));
        assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), NAME.as_bytes());
        report(&mut rig);
        assert_eq!(rig.read(object::FLASH_CHECK).unwrap(), [0, 0]);
        assert!(flags == ["-O0"] || report(&mut rig).longest_pause < ms(1));
        rig.write(object::ENTER_BOOTLOADER, &[1]).unwrap();
        assert_eq!(rig.emergency()[3], 0xFE);
    }
}

#[test]
fn a_missing_or_overlong_identity_does_not_compile() {
    let long = format!("-DELMBFLASH_NAME=\"{}\"", "N".repeat(33));
    let folder = tempfile::tempdir().unwrap();
    for (name, message) in [("-DOTHER", "define ELMBFLASH_NAME"), (&long, "1_to_32_characters")] {
        let mut compiler = avr_gcc(Chip::At90can64, &folder.path().join("kit.o"));
        let output =
            compiler.args(["-c", name, IDENTITY[1], "kits/c/elmbflash.c"]).output().unwrap();
        assert!(String::from_utf8_lossy(&output.stderr).contains(message), "{output:?}");
    }
}

#[test]
fn an_application_with_its_own_stack_gets_the_crc_and_the_jump() {
    for chip in CHIPS {
        let image = compile(chip, "own_canopen.c", &["-Os", "-DELMBFLASH_OWN_CANOPEN"]);
        let [low, high] = image.seal(chip).unwrap().crc().to_le_bytes();
        let mut rig = Setup::new(chip).holding(&image).rig();
        rig.emergency();
        rig.reset_node();
        rig.bus.run_for(ms(50));
        let ask = |rig: &mut elmbflash_tests::Rig, data: &[u8]| {
            rig.send(ORDER_ID, data);
            rig.expect(REPORT_ID)
        };
        assert_eq!(ask(&mut rig, &[]), [0, 0, low, high, 0, 0, 5]);
        let unused_vector = ByteAddress(8);
        rig.chip_mut().program_flash(unused_vector, &[0, 0]);
        assert_ne!(ask(&mut rig, &[])[4..6], [0, 0]);
        rig.chip_mut().program_flash(chip.trailer_address(), &Trailer::HALF_WRITTEN.0);
        assert_eq!(ask(&mut rig, &[]), [8, 8, 0, 0, 0, 0, 5]);
        rig.chip_mut().program_flash(chip.trailer_address(), &Trailer::ABSENT.0);
        assert_eq!(ask(&mut rig, &[1]), [4, 4, 0, 0, 0, 0, 5]);
        // This application leaves MCUSR alone, and the bootloader must still see a jump.
        assert_eq!(rig.emergency(), emergency::in_control(chip, 0));
    }
}

/// The counts that follow from the clock must fit their variables.
#[test]
fn it_compiles_without_a_warning_for_every_usual_clock() {
    let folder = tempfile::tempdir().unwrap();
    for clock in [128_000, 1_000_000, 7_372_800, 9_830_400, 11_059_200, 16_000_000, 20_000_000] {
        run(avr_gcc(Chip::At90can32, &folder.path().join("kit.o")).args(IDENTITY).args([
            &format!("-DF_CPU={clock}"),
            "-fsyntax-only",
            "kits/c/elmbflash.c",
        ]));
    }
}
