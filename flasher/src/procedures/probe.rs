//! Tests on one module what is only inferred of NIKHEF's bootloader. Of the EEPROM it reads the
//! serial number and the node-ID alone, so a trace of it holds no calibration.

use elmbflash_protocol::{ByteAddress, Chip, Trailer, eeprom, object};

use crate::handover::{
    Purpose, approach, check_restartable, put_back, serial_of_one, take_control,
};
use crate::memory::{
    Bootloader, Findings, Programmer, Write, blank_page, discover, prove_write, sealed_length,
    stored_crc,
};
use crate::sdo_client::{Answer, Patience, Peer};
use crate::state::{Fact, Step};
use crate::{Cause, Control, Module, ModuleState, Stage, StoredCrc, Warning};

/// One fact about a bootloader, and what a module showed of it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Observation {
    /// What was tested.
    pub fact: &'static str,
    /// What elmbflash assumes.
    pub expected: String,
    /// What the module did.
    pub seen: String,
    /// Whether the two agree; `None` if the test was not made, or cannot tell.
    pub agrees: Option<bool>,
}

#[derive(Default)]
pub(crate) struct Probe {
    pub observations: Vec<Observation>,
}

impl Probe {
    /// Runs the tests. The observations are kept even if this fails, and a bootloader that differs
    /// from what is inferred is not a failure.
    pub async fn run(&mut self, peer: &Peer<'_>, writes: bool) -> Result<(), Cause> {
        let found = approach(peer, Purpose::Borrow).await?;
        if let Some(module) = &found {
            check_restartable(peer, module).await?;
        }
        let entered = take_control(peer, found.as_ref()).await;
        if found.is_some() && peer.tracker.is_taken()
            || matches!(entered, Err(Cause::Displaced { .. }))
        {
            self.announcement(peer, found.as_ref(), entered.as_ref().err());
        }
        let offer = entered?;
        peer.stage(Stage::Comparing);
        let mut findings = Findings::default();
        let discovered = discover(peer, &mut findings).await;
        if peer.has_answered() {
            self.instructions(peer, &findings);
        }
        match discovered {
            Ok((programmer, chip)) => {
                let bootloader =
                    offer.map_or(Bootloader::foreign(programmer, chip), Bootloader::ours);
                serial_of_one(peer, &bootloader, found.as_ref()).await?;
                self.eeprom(programmer, peer).await?;
                self.trailer(programmer, chip, found.as_ref()).await?;
                self.flash_check(peer).await?;
                self.write(programmer, &bootloader, writes).await?;
                programmer.end(Patience::Glance).await?;
            }
            Err(Cause::ProbeFailed(_) | Cause::UnknownChip(_)) => self.flash_check(peer).await?,
            Err(cause) => return Err(cause),
        }
        let was_running = peer.tracker.owes_start();
        let runs = put_back(peer).await == ModuleState::Restarted;
        let seen = match (was_running, runs) {
            (false, _) => "not tried: the bootloader was waiting already",
            (true, true) => "it runs",
            (true, false) => "it was not heard",
        };
        self.note(
            "restart",
            "NMT Reset-Node starts the application",
            seen,
            was_running.then_some(runs),
        );
        Ok(())
    }

    fn note(
        &mut self,
        fact: &'static str,
        expected: impl Into<String>,
        seen: impl Into<String>,
        agrees: Option<bool>,
    ) {
        self.observations.push(Observation {
            fact,
            expected: expected.into(),
            seen: seen.into(),
            agrees,
        });
    }

    fn announcement(&mut self, peer: &Peer<'_>, found: Option<&Module>, failure: Option<&Cause>) {
        let rate = peer.link.bitrate();
        self.note("bit rate", "125000 bit/s", format!("{rate} bit/s"), Some(rate == 125_000));
        let at = match failure {
            Some(&Cause::Displaced { at, .. }) => at,
            _ => peer.address(),
        };
        let expected = "00 50 80 FE, the chip, MCUSR 00";
        let has_jumped = found.is_some_and(|module| module.control == Control::Application);
        match peer.link.heard(at).announcement() {
            Some(it) => self.note(
                "announcement",
                expected,
                bytes(&it.0),
                has_jumped.then_some(it.0[6] == 0),
            ),
            None if has_jumped => self.note("announcement", expected, "none", Some(false)),
            None => self.note("announcement", expected, "not tried: no application ran", None),
        }
        self.note("node-ID", peer.node.to_string(), at.to_string(), Some(at == peer.node));
    }

    fn instructions(&mut self, peer: &Peer<'_>, findings: &Findings) {
        let answers = findings.enables.iter().map(|(object, answer)| match answer {
            Answer::Value(_) => object.to_string(),
            Answer::Abort(code) => format!("{object} aborts with {:08X}h", code.0),
            Answer::Silence => format!("{object} is silent"),
        });
        let first = findings.enables.first().map(|(_, answer)| answer.clone().value().is_some());
        self.note(
            "object",
            object::PROGRAMMING.to_string(),
            answers.collect::<Vec<_>>().join(", "),
            first,
        );

        let enabled = findings.enables.iter().rev().find_map(|(_, answer)| answer.clone().value());
        let seen = enabled.map_or(NOT_REACHED.into(), |reply| bytes(&reply));
        self.note(
            "enable echo",
            "53 in the third place",
            seen,
            enabled.map(|reply| reply[2] == 0x53),
        );
        self.note_test("instruction echo", "replies repeat the instruction", findings.echoes);

        let announced = peer.heard().chip();
        let expected =
            announced.map_or("a supported chip's".into(), |chip| signature(chip.signature()));
        let agrees = findings.signature.map(|seen| {
            Chip::from_signature(seen).is_some_and(|chip| announced.is_none_or(|it| it == chip))
        });
        self.note(
            "signature",
            expected,
            findings.signature.map_or(NOT_REACHED.into(), signature),
            agrees,
        );
        self.note_test("flash read", "20h gives a byte", findings.reads_flash);
    }

    fn note_test(&mut self, fact: &'static str, expected: &str, passed: Option<bool>) {
        let seen = passed.map_or(NOT_REACHED, |passed| if passed { "yes" } else { "no" });
        self.note(fact, expected, seen, passed);
    }

    async fn eeprom(&mut self, programmer: Programmer<'_>, peer: &Peer<'_>) -> Result<(), Cause> {
        let byte = programmer.try_read_eeprom(eeprom::NODE_ID).await?;
        let seen = byte.map_or("no".into(), |byte| format!("0107h holds {byte}"));
        let expected = format!("A0h gives a byte; {} at 0107h unless switches set it", peer.node);
        self.note("EEPROM read", expected, seen, Some(byte.is_some()));
        Ok(())
    }

    /// Finds the trailer, which is the place whose length field leads to the CRC that the
    /// application gave.
    async fn trailer(
        &mut self,
        programmer: Programmer<'_>,
        chip: Chip,
        found: Option<&Module>,
    ) -> Result<(), Cause> {
        let told = found.map(|module| module.stored_crc);
        let expected = chip.trailer_address();
        let flash_end = ByteAddress(chip.flash_size() - Trailer::SIZE as u32);
        // Boot sections come in 1, 2, 4 and 8 KiB.
        let elsewhere = [0x1000, 0x800, 0x400, 0].map(|boot| ByteAddress(flash_end.0 - boot));
        let (mut seen, mut agrees) = (None, None);
        for at in [expected].into_iter().chain(elsewhere) {
            let trailer = Trailer(programmer.read_bytes(at).await?);
            seen.get_or_insert(format!("{} at {at}", bytes(&trailer.0)));
            let (Some(StoredCrc::Value(told)), Some(length)) = (told, sealed_length(trailer, chip))
            else {
                continue;
            };
            let crc = u16::from_be_bytes(programmer.read_bytes(ByteAddress(length.0 - 2)).await?);
            if crc == told {
                seen =
                    Some(format!("{} at {at}, which leads to CRC {crc:04X}h", bytes(&trailer.0)));
                agrees = Some(at == expected);
                break;
            }
        }
        let mut seen = seen.unwrap_or_default();
        if agrees.is_none() {
            agrees = matches!(told, Some(StoredCrc::Value(_))).then_some(false);
            seen += if agrees.is_some() {
                "; not the application's CRC"
            } else {
                "; no CRC to check it by"
            };
        }
        self.note("trailer", format!("at {expected}"), seen, agrees);
        Ok(())
    }

    async fn flash_check(&mut self, peer: &Peer<'_>) -> Result<(), Cause> {
        let seen = match stored_crc(peer, Patience::Glance).await? {
            Some(StoredCrc::Value(crc)) => format!("CRC {crc:04X}h"),
            Some(StoredCrc::Absent) => "it says that there is no CRC".into(),
            Some(StoredCrc::HalfWritten) => "it says that the flash is half-written".into(),
            Some(StoredCrc::Unknown) => "aborted".into(),
            None => "silent".into(),
        };
        self.note("3000h", "optional; saves reading an update back", seen, None);
        Ok(())
    }

    async fn write(
        &mut self,
        programmer: Programmer<'_>,
        bootloader: &Bootloader<'_>,
        writes: bool,
    ) -> Result<(), Cause> {
        let (peer, expected) = (programmer.peer(), "loads, then 4Ch");
        let page = match () {
            () if !writes => Err("not tried without --write"),
            () if bootloader.is_secure() => Err("not tried: the secure bootloader takes none"),
            () if bootloader.is_ours()
                && stored_crc(peer, Patience::PROMPT).await? == Some(StoredCrc::HalfWritten) =>
            {
                Err("not tried: the flash is half-written")
            }
            () => {
                blank_page(programmer, bootloader.chip).await?.ok_or("not tried: no page is blank")
            }
        };
        let page = match page {
            Ok(page) => page,
            Err(reason) => {
                self.note("write", expected, reason, None);
                return Ok(());
            }
        };
        peer.stage(Stage::Writing);
        peer.check()?;
        if bootloader.is_ours() {
            peer.tracker.before(Step::WriteScratch);
        }
        let tried = peer
            .uncancelled(async {
                let Some(proof) = prove_write(programmer, page).await? else { return Ok(None) };
                if !proof.wipe(programmer).await.unwrap_or(false) {
                    peer.warn(Warning::ProofLeft(proof.at));
                }
                Ok::<_, Cause>(Some(proof.write))
            })
            .await;
        if tried.is_err() {
            peer.warn(Warning::ProofLeft(page.start()));
        }
        if bootloader.is_ours() {
            // The programming is ended even after a failure, since that puts the trailer back.
            peer.expect_bootloader();
            peer.uncancelled(programmer.end(Patience::PROMPT)).await?;
            match peer.uncancelled(stored_crc(peer, Patience::PROMPT)).await? {
                None => return Err(Cause::FellSilent(object::STORED_CRC)),
                Some(StoredCrc::HalfWritten) => return Err(Cause::Mismatch(None)),
                Some(_) => peer.tracker.saw(Fact::NothingWritten),
            }
        }
        let write = tried?;
        let seen = match write {
            Some(Write::Paged) => "loads, then 4Ch",
            Some(Write::Bytewise) => "byte by byte",
            None => "no way of writing works",
        };
        self.note(
            "write",
            expected,
            format!("{seen}, at {}", page.start()),
            Some(write == Some(Write::Paged)),
        );
        Ok(())
    }
}

const NOT_REACHED: &str = "not reached";

fn bytes(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(" ")
}

fn signature(signature: [u8; 3]) -> String {
    let chip = Chip::from_signature(signature).map_or("unknown", Chip::name);
    format!("{} ({chip})", bytes(&signature))
}
