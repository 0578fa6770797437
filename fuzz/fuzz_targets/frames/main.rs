//! No frames make the bootloader panic or hang, change its own section or write the EEPROM unasked.
//! The secure one changes no flash without a signed manifest, and starts only a signed image.
#![no_main]

mod board;
mod firmware;
mod host;

use std::collections::VecDeque;

use arbitrary::Arbitrary;
use elmbflash_bootloader::{Bootloader, Step};

use board::StrictBoard;
use firmware::Firmware;
use host::{Host, Message};

/// Several times the longest work: a signature check, and a check and a trim of every page.
const MOST_STEPS: usize = 20_000;

#[derive(Arbitrary, Debug)]
struct Scenario {
    large_chip: bool,
    secure: bool,
    anti_rollback: bool,
    application: Application,
    entered_by_jump: bool,
    dead_cell: Option<u16>,
    events: Vec<Event>,
}

#[derive(Arbitrary, Debug)]
enum Application {
    None,
    WithoutCrc,
    Sealed,
    Signed,
}

#[derive(Arbitrary, Debug)]
enum Event {
    /// Each frame is handled at once, and all the work that it causes is done.
    Send(Message),
    /// The frames only join the queue, so that they meet work in progress.
    Queue(Message),
    Steps(u8),
    Ticks(u8),
    SenderIsFree(bool),
    PowerCycle,
}

struct Module {
    firmware: &'static Firmware,
    bootloader: Bootloader<StrictBoard>,
}

impl Module {
    fn new(scenario: &Scenario) -> Self {
        let firmware = Firmware::get(scenario.large_chip);
        let mut flash = match scenario.application {
            Application::None => firmware.blank.clone(),
            Application::WithoutCrc | Application::Sealed => {
                firmware.flash_with(&firmware.unsigned)
            }
            Application::Signed => firmware.flash_with(&firmware.old),
        };
        if let Application::WithoutCrc = scenario.application {
            flash[firmware.chip.trailer_address().0 as usize..][..3].fill(0xFF);
        }
        let mut bootloader = Bootloader::new(StrictBoard {
            chip: firmware.chip,
            secure: scenario.secure,
            anti_rollback: scenario.secure && scenario.anti_rollback,
            flash,
            dead_cell: scenario.dead_cell.map(usize::from),
            reset_flags: (!scenario.entered_by_jump).into(),
            ticks: 0,
            sender_is_free: true,
            received: VecDeque::new(),
            request: None,
            may_change_flash: !scenario.secure,
        });
        bootloader.boot();
        Self { firmware, bootloader }
    }

    fn power_cycle(&mut self) {
        let old = self.bootloader.board_mut();
        let board = StrictBoard {
            flash: std::mem::take(&mut old.flash),
            reset_flags: 1,
            ticks: 0,
            sender_is_free: true,
            received: VecDeque::new(),
            ..*old
        };
        self.bootloader = Bootloader::new(board);
        self.bootloader.boot();
    }

    /// Whether there is more to do.
    fn step(&mut self) -> bool {
        let step = self.bootloader.step();
        if step == Step::StartApplication {
            let StrictBoard { secure, flash, .. } = self.bootloader.board();
            let Firmware { old, new, .. } = self.firmware;
            let is_signed =
                || [old, new].iter().any(|image| *flash == self.firmware.flash_with(image));
            assert!(flash[..2] != [0xFF; 2], "started a blank application");
            assert!(!secure || is_signed(), "started an application that is not signed");
            self.power_cycle();
        }
        step == Step::Working
    }

    fn settle(&mut self) {
        // A request may bring a burst of 256 frames.
        let steps = MOST_STEPS + 257 * self.bootloader.board().received.len();
        assert!((0..steps).any(|_| !self.step()), "never came to rest");
    }
}

libfuzzer_sys::fuzz_target!(|scenario: Scenario| {
    let mut module = Module::new(&scenario);
    let mut host = Host::default();
    for event in scenario.events {
        let settles = matches!(event, Event::Send(_));
        let board = module.bootloader.board_mut();
        match event {
            Event::Send(message) | Event::Queue(message) => {
                let frames = host.frames(message, &module.firmware.new, &board.flash);
                board.may_change_flash |= host.has_authorised();
                for frame in frames {
                    module.bootloader.board_mut().received.push_back(frame);
                    if settles {
                        module.settle();
                    }
                }
            }
            Event::Steps(count) => (0..count).for_each(|_| _ = module.step()),
            Event::Ticks(count) => board.ticks = board.ticks.wrapping_add(count),
            Event::SenderIsFree(free) => board.sender_is_free = free,
            Event::PowerCycle => module.power_cycle(),
        }
    }
    module.bootloader.board_mut().sender_is_free = true;
    module.settle();

    // Whatever is in flash now must also pass, or be refused, at the next power-up.
    module.power_cycle();
    module.bootloader.board_mut().ticks = u8::MAX;
    module.settle();
});
