//! The host's side of the tests: the flasher, and the protocols frame by frame.

use std::sync::LazyLock;
use std::time::Duration;

use elmbflash_flasher::{Error, Flasher, Options, Protocol, Update};
use elmbflash_images::{Image, PrivateKey, SealedImage, Stream};
use elmbflash_protocol::status::Condition;
use elmbflash_protocol::stream::{self, Poll, Report, Subscription};
use elmbflash_protocol::{Chip, emergency, object};
use elmbflash_simulator::Port;
use elmbflash_tests::chip::Reset;
use elmbflash_tests::{CHIPS, Rig, Setup, firmware};

pub const PROTOCOLS: [Protocol; 3] = [Protocol::Elmb, Protocol::Block, Protocol::Stream];
pub const ENABLE: [u8; 4] = [0xAC, 0x53, 0, 0];

/// The key of every secure bootloader here.
pub static KEY: LazyLock<PrivateKey> = LazyLock::new(firmware::test_key);

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// The secure bootloader, with no application.
pub fn secure(chip: Chip) -> Setup {
    Setup { key: Some(KEY.public_key()), ..Setup::new(chip) }
}

/// The secure bootloader with a security counter, and no application.
pub fn anti_rollback(chip: Chip) -> Setup {
    let mut setup = secure(chip);
    setup.options.anti_rollback = true;
    setup
}

/// About the most code that still leaves room for a signature.
pub fn room_for_code(setup: &Setup) -> u32 {
    let (chip, has_counter) = (setup.chip, setup.options.anti_rollback);
    if has_counter { chip.counter_page().start().0 - 400 } else { chip.code_capacity() - 400 }
}

pub fn kind(setup: &Setup) -> &'static str {
    match (&setup.key, setup.options.anti_rollback) {
        (None, _) => "open",
        (Some(_), false) => "secure",
        (Some(_), true) => "anti-rollback",
    }
}

pub fn sign(chip: Chip, image: &Image, key: &PrivateKey) -> SealedImage {
    image.signing_request(chip, "Demo", "1").unwrap().sign(key).unwrap()
}

/// `image`, signed if `setup` needs that.
pub fn suited(setup: &Setup, image: Image) -> Image {
    if setup.key.is_none() {
        return image;
    }
    Image::parse("signed.hex", sign(setup.chip, &image, &KEY).to_hex().as_bytes()).unwrap()
}

/// `setup` with a demo that its bootloader starts.
pub fn with_demo(setup: Setup) -> Setup {
    let demo = suited(&setup, firmware::demo(setup.chip));
    setup.holding(&demo)
}

/// All six bootloaders, each with a demo that it starts.
pub fn every_bootloader() -> impl Iterator<Item = Setup> {
    let kinds = |chip| [Setup::new(chip), secure(chip), anti_rollback(chip)];
    CHIPS.into_iter().flat_map(kinds).map(with_demo)
}

/// EO10 and ES10 for both chips, each with a demo that it starts.
pub fn released_bootloaders() -> impl Iterator<Item = Setup> {
    let all = every_bootloader().filter(|setup| !setup.options.anti_rollback);
    all.map(|setup| Setup { first_release: true, ..setup })
}

/// [`every_bootloader`] with each protocol that it takes.
pub fn every_way_to_update() -> impl Iterator<Item = (Setup, Protocol)> {
    every_bootloader()
        .flat_map(|setup| PROTOCOLS.map(|protocol| (setup.clone(), protocol)))
        .filter(|(setup, protocol)| setup.key.is_none() || *protocol == Protocol::Stream)
}

/// A rig whose bootloader has announced itself and is held.
pub fn in_bootloader(setup: &Setup) -> Rig {
    let mut rig = setup.rig();
    rig.emergency();
    rig.write(object::PROGRAM_CONTROL, &[object::program_control::STOP]).unwrap();
    rig.settled_status();
    rig
}

/// A rig whose application has sent its boot-up.
pub fn in_application(setup: &Setup) -> Rig {
    let mut rig = setup.rig();
    rig.emergency();
    rig.reset_node();
    rig.boot_up();
    rig
}

/// Cycles the power, and tells whether the bootloader starts the application on request or says
/// that it cannot.
#[track_caller]
pub fn starts_after_power_cycle(rig: &mut Rig) -> bool {
    assert_eq!(rig.reset(Reset::PowerOn), emergency::in_control(rig.chip().chip(), 1));
    rig.reset_node();
    for _ in 0..1000 {
        rig.bus.run_for(ms(5));
        if rig.chip().is_in_application() {
            return true;
        }
        if let Some(refusal) = rig.receive(rig.node.emergency_id(), Duration::ZERO) {
            assert_eq!(refusal, emergency::CANNOT_START);
            assert!(rig.chip().is_in_bootloader());
            return false;
        }
    }
    panic!("the bootloader neither starts nor refuses; it is at {}", rig.chip().pc());
}

pub fn options(protocol: Protocol) -> Options<'static> {
    let mut options = Options::default();
    options.protocol = Some(protocol);
    options
}

/// Updates the rig's module with the flasher library.
pub fn flash(rig: &mut Rig, image: &Image, options: &Options) -> Result<Update, Error> {
    rig.forget_frames();
    let seed = rig.bus.frame_count();
    Flasher::new(&mut rig.bus).seed(seed).flash(&[rig.node], image, options)?.remove(0).result
}

/// Updates the module, and checks every byte of it and that the new application runs.
#[track_caller]
pub fn assert_updates(rig: &mut Rig, image: &Image, options: &Options) -> Update {
    let chip = rig.chip().chip();
    let update = match flash(rig, image, options) {
        Ok(update) => update,
        Err(error) => panic!("{chip}, {:?}: {error}", options.protocol),
    };
    rig.assert_holds(&firmware::sealed_section(chip, image));
    assert!(update.confirmed && rig.chip().is_in_application(), "{update:?}");
    update
}

/// Sends a stream on a faultless bus, with none of the flasher's checks, until the module has
/// dealt with all of it or reports a fault.
pub fn send_stream(rig: &mut Rig, stream: &Stream) -> Condition {
    send_stream_with(rig, stream, |rig| rig.bus.run_for(ms(10)))
}

/// Like [`send_stream`], with a turn for `meanwhile` after each of the module's reports.
pub fn send_stream_with(rig: &mut Rig, stream: &Stream, meanwhile: impl Fn(&mut Rig)) -> Condition {
    let (id, session) = (stream::DEFAULT_ID, 0x1234);
    rig.write(object::SUBSCRIBE, &Subscription { id, session }.to_bytes()).unwrap();
    let frames = stream.frames(session);
    let (mut sent, mut consumed) = (0, 0);
    let deadline = rig.now() + ms(120_000);
    while rig.now() < deadline {
        while sent < frames.len().min(consumed + usize::from(stream::WINDOW) / 2) {
            rig.send(id, &frames[sent]);
            sent += 1;
        }
        rig.send(id, &Poll { head: sent as u8, tag: 0, node: 0 }.to_bytes());
        let answer = rig.expect(rig.node.sdo_reply_id());
        let Report { condition, consumed: sequence, lacking, .. } = Report::parse(&answer).unwrap();
        assert_eq!(lacking, [0; 0], "the module dropped frames");
        consumed += usize::from(sequence.wrapping_sub(consumed as u8));
        if condition.fault.is_some() || consumed == frames.len() && !condition.busy {
            return condition;
        }
        meanwhile(rig);
    }
    panic!("the stream is stuck at frame {consumed} of {}", frames.len());
}

/// Empties the adapter's queue of the frames that a dead module did not acknowledge.
pub fn unplug_and_plug_in(rig: &mut Rig) {
    rig.bus.set_port(Port::Absent);
    rig.bus.set_port(Port::Active);
}

/// Inserts bytes just after the demo, so that all the data moves.
pub fn grown(old: &Image, chip: Chip) -> Image {
    let (code, data) = old.bytes().split_at(firmware::demo(chip).bytes().len());
    Image::from_flash(&[code, b"a new function", data].concat())
}

/// Data frames and polls so far.
pub fn stream_frames(rig: &Rig) -> usize {
    rig.bus.log().iter().filter(|logged| logged.frame.id() == u32::from(stream::DEFAULT_ID)).count()
}
