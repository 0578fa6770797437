//! Each cause of failure in words, and what to do about it.

use std::fmt;

use elmbflash_protocol::sdo::AbortCode;

use super::Cause::{self, *};
use super::{Doubt, serial_text};

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Cancelled => f.write_str("cancelled"),
            Bus(error) => error.fmt(f),
            IdentifierInUse { id, neighbour } => write!(
                f,
                "this needs a frame on {id:03X}h, which the {neighbour} would take as a command"
            ),
            ReservedStreamId(id) => {
                write!(f, "the stream cannot use {id:03X}h, which CANopen assigns or reserves")
            }
            StreamIdBusy(id) => {
                write!(f, "something else sends on {id:03X}h, the stream's identifier")
            }
            UnfitImage { reason, .. } => f.write_str(reason),
            SignedForOtherChip { signed, found } => {
                write!(f, "the image is signed for the {signed}, but the module has an {found}")
            }
            SignedForOtherDevice { signed, found } => {
                write!(f, "the image is signed for \"{signed}\", but the module {}", named(found))
            }
            UnsignedImage => f.write_str("the bootloader is secure, and the image is not signed"),
            SignatureRefused => f.write_str("the secure bootloader refused the image's signature"),
            NoAnswer => f.write_str("no answer"),
            FellSilent(object) => write!(f, "the module stopped answering (object {object})"),
            Stalled => f.write_str("the update does not advance"),
            Refused { object, code } => {
                write!(f, "object {object} was refused: {} ({:08X}h)", reason(*code), code.0)
            }
            BadReply(object) => write!(f, "the reply from object {object} makes no sense"),
            SharedNodeId => f.write_str("more than one module answers to this node-ID"),
            WrongDevice { wanted, found } => {
                write!(f, "the module {}, not \"{wanted}\"", named(found))
            }
            NoApplicationName(wanted) => write!(
                f,
                "the bootloader is in control, so nothing shows that the module is a \"{wanted}\""
            ),
            NoBootloader => f.write_str("the application reports that there is no bootloader"),
            CannotEnter => f.write_str("the application does not hand control to a bootloader"),
            ProbeFailed(test) => write!(f, "the bootloader is of an unknown kind: {test}"),
            UnknownChip([a, b, c]) => {
                write!(f, "the chip's signature, {a:02X} {b:02X} {c:02X}, is not a supported one")
            }
            LacksProtocol(protocol) => {
                write!(f, "the bootloader does not offer the {protocol} protocol")
            }
            Reset => f.write_str("the module was reset in the middle of the work"),
            FlashCell(address) => write!(f, "the flash cell at {address} does not program"),
            Mismatch(Some(address)) => write!(f, "the flash differs from the image at {address}"),
            Mismatch(None) => f.write_str("the flash fails its check: it does not hold the image"),
            OtherImage { stored, image } => write!(
                f,
                "the module holds another image: its CRC is {stored:04X}h, not {image:04X}h"
            ),
            NoCrc => f.write_str("the module gives no CRC to compare the image with"),
            CannotStart => f.write_str("the bootloader has no application that it can start"),
            NoneAppeared => f.write_str("no bootloader announced itself"),
            SeveralAppeared(nodes) => {
                let nodes: Vec<_> = nodes.iter().map(ToString::to_string).collect();
                write!(f, "several modules appeared: nodes {}", nodes.join(", "))
            }
            NotOffered(task) => write!(f, "this bootloader does not offer {task}"),
            NodeIdInUse(node) => write!(f, "node-ID {node} is in use"),
            KeepsResetting(Some(cause)) => {
                write!(f, "the application keeps resetting (reset cause: {cause})")
            }
            KeepsResetting(None) => f.write_str("the application keeps starting itself anew"),
            NmtStopped => f.write_str("the application is in NMT Stopped, and answers no request"),
            NodeIdBySwitches => {
                f.write_str("the module has no object 3301h: its node-ID is set by switches")
            }
            NodeIdPending(node) => {
                write!(f, "node-ID {node} is stored, but the module has not taken it")
            }
            Displaced { at, doubt } => doubt.explain(*at, f),
            Live(voltages) => f.write_str(&voltages.describe()),
            FirstFailed(node) => {
                write!(f, "not begun, since node {node} went first, and its update failed")
            }
            Downgrade { image, least } => write!(
                f,
                "the image's security counter is {image}, and the bootloader accepts none below {least}"
            ),
            TrialFailed { flaw, obstacle: None } => {
                write!(f, "the new application failed its trial: {flaw}; the old one was put back")
            }
            TrialFailed { flaw, obstacle: Some(obstacle) }
                if matches!(**obstacle, EepromNotRestored { .. }) =>
            {
                write!(f, "the new application failed its trial: {flaw}; {obstacle}")
            }
            TrialFailed { flaw, obstacle: Some(obstacle) } => write!(
                f,
                "the new application failed its trial: {flaw}; going back failed too: {obstacle}"
            ),
            OutOfReach => f.write_str("the bootloader does not get control"),
            NoWayBack => f.write_str("there is no old application that the bootloader would take"),
            SecureEeprom => f.write_str("the bootloader is secure, and does not write the EEPROM"),
            BackupOfOther { backup, module } => write!(
                f,
                "the backup has serial number {}, and the module {}",
                serial_text(*backup),
                serial_text(*module)
            ),
            EepromCell(address) => {
                write!(f, "the EEPROM's cell at {address:04X}h does not take its value")
            }
            OtherModule { expected, found } => write!(
                f,
                "this is another module: its serial number is {}, not {expected}",
                found.map_or("missing".into(), serial_text),
            ),
            FailedTest(reason) => {
                write!(f, "the image failed its test on an emulated copy of the module: {reason}")
            }
            EepromNotRestored { changes, backup } => {
                write!(
                    f,
                    "the bootloader does not write the EEPROM, as a secure one never does, so it still differs in "
                )?;
                write!(f, "{changes:#}")?;
                backup.iter().try_for_each(|backup| write!(f, "; the backup is {backup}"))
            }
            NotSaved(reason) => write!(f, "the backup could not be saved: {reason}"),
            StopRefused(code) => write!(
                f,
                "the application refuses to stop in its present state (SDO abort {:08X}h)",
                code.0
            ),
            Corrupt => f.write_str(
                "the flash is corrupt (object 3000h:1), so the application would not start again \
                 after a stop",
            ),
            LeftStopped => f.write_str("the work is done, but the application did not start again"),
            NoNodeIdObject => {
                f.write_str("the application has no object 3301h to change its node-ID")
            }
            NoSerial => f.write_str("the module has no serial number, which unlocks its node-ID"),
            HasSerial(serial) => {
                write!(f, "the module has serial number {} already", serial_text(*serial))
            }
            SecureSerial => f.write_str(
                "the bootloader is secure, and cannot write a serial number into the EEPROM",
            ),
            UnknownEepromMap(name) => write!(
                f,
                "the module {}, and only a miniHV's settings have a known place in the EEPROM",
                named(name)
            ),
        }
    }
}

impl Cause {
    pub(super) fn help(&self) -> &str {
        match self {
            Cancelled => "run the command again to finish",
            Bus(error) => error.help(),
            IdentifierInUse { .. } => {
                "avoid that identifier with --node or --stream-id, or disconnect that device or \
                 change its address"
            }
            ReservedStreamId(_) => "choose an identifier from 680h to 6DFh",
            StreamIdBusy(_) => "choose another with --stream-id, or wait if another update runs",
            UnfitImage { help, .. } => help,
            SignedForOtherChip { .. } | SignedForOtherDevice { .. } => {
                "check the node-ID, and use the image that was signed for this module"
            }
            UnsignedImage => "sign it with `elmbflash sign` and the bootloader's key",
            SignatureRefused => {
                "use an image signed with this bootloader's key; `elmbflash inspect --key` checks it"
            }
            NoAnswer => {
                "check the power, the cable and --bitrate; `elmbflash scan` lists the nodes, and \
                 `elmbflash recover` reaches a module whose application hangs"
            }
            FellSilent(_) | Stalled | Reset => {
                "check the module's power and the bus's cables and termination, then try again"
            }
            ProbeFailed(_) => {
                "`elmbflash probe --write -o FOLDER` makes a report of what this bootloader does: \
                 please send it to us, and use ELMBloader meanwhile"
            }
            Refused { .. } | BadReply(_) => {
                "check that this is an ELMB-family module; if so, please report it with a log \
                 made by --trace"
            }
            SharedNodeId => {
                "disconnect all of them but one, and give that one a free node-ID with \
                 `elmbflash set-node-id`"
            }
            WrongDevice { .. } => "check the node-ID; `elmbflash scan` lists the names",
            NoApplicationName(_) => {
                "check the serial number with `elmbflash info`, then `flash` this node without \
                 --device"
            }
            NoBootloader => "install one with an ISP programmer: see `elmbflash bootloader`",
            CannotEnter => "use `elmbflash recover`, which catches the bootloader at power-up",
            UnknownChip(_) => {
                "only the AT90CAN32, AT90CAN64, AT90CAN128 and ATmega128 are supported"
            }
            LacksProtocol(_) => "leave out --protocol, or try a newer elmbflash",
            FlashCell(_) => "try once more; if the same address fails, the chip must be replaced",
            Mismatch(_) => "flash the module again; if that fails too, its flash may be worn out",
            OtherImage { .. } => "`elmbflash flash` puts this image into it",
            NoCrc => {
                "compare a copy made with `elmbflash read`, or flash the image, which seals it"
            }
            CannotStart => "flash a complete application that is built for this chip",
            NoneAppeared => {
                "check the cable and --bitrate, run the command again, and then cycle the power"
            }
            SeveralAppeared(_) => "name the one to recover with --node",
            NotOffered(_) => {
                "a node-ID can be changed while the application runs (`elmbflash start`), and \
                 `elmbflash verify` compares the flash with a file; anything else needs ISP"
            }
            NodeIdInUse(_) => "choose a free one; `elmbflash scan` lists those in use",
            KeepsResetting(_) => {
                "flash an application that runs; with --trial a bad one is taken back"
            }
            NmtStopped => {
                "have its control system start it; `flash`, `read` and `probe` wake it themselves"
            }
            NodeIdBySwitches => "set the switches on the module, and cycle its power",
            NodeIdPending(_) => "cycle its power; if it still keeps its node-ID, switches set that",
            Displaced { doubt: Doubt::Occupied, .. } => {
                "disconnect the other module or give it another node-ID, and cycle this one's power"
            }
            Displaced { .. } => {
                "it was started again; `elmbflash scan` shows where the module is now, and \
                 `elmbflash recover` updates a bootloader at its own node-ID"
            }
            Live(voltages) if voltages.unanswered => {
                "check the module and the bus, and make sure that the voltage is off"
            }
            Live(_) => "ramp the voltage down to 0, and wait until it is below 50 V",
            FirstFailed(_) => {
                "find out why that one failed first; `elmbflash probe` makes a report"
            }
            Downgrade { .. } => "sign the image with at least that --counter",
            TrialFailed { flaw, obstacle: None } => flaw.help(),
            FailedTest(_) => {
                "mend the application; --accept name,eeprom,faults allows a change that is \
                 intended, and --no-test skips the test"
            }
            EepromNotRestored { .. } => {
                "restore the backup with an ISP programmer; if the change is intended, add \
                 --accept eeprom"
            }
            TrialFailed { obstacle: Some(obstacle), .. } => obstacle.help(),
            OutOfReach => "put the old application back with `elmbflash recover` and a power cycle",
            NoWayBack => "the module waits in its bootloader: flash an application that runs",
            SecureEeprom => "restore the backup with an ISP programmer",
            BackupOfOther { .. } => {
                "check the node-ID and the file; --force writes it all the same"
            }
            EepromCell(_) => "try once more; if the same address fails, use an ISP programmer",
            OtherModule { .. } => "put the right module at this node-ID, or leave the node out",
            NotSaved(_) => "make room for it, or name a folder that you may write to",
            StopRefused(_) => {
                "bring the device into a state in which it may be stopped, then try again"
            }
            Corrupt => {
                "repair it first with `elmbflash flash`, which keeps the EEPROM; --force stops it \
                 all the same"
            }
            NoNodeIdObject => "`elmbflash set-node-id` tries its bootloader instead",
            NoSerial => "give it one with `elmbflash set-serial`",
            HasSerial(_) => "check the node-ID; --force replaces it, though backups go by it",
            SecureSerial => {
                "store it with an ISP programmer, or before the secure bootloader is installed"
            }
            UnknownEepromMap(_) => {
                "a miniHV must run its application for this; set up any other device by hand"
            }
            LeftStopped => {
                "try `elmbflash start`; if its flash is corrupt, `elmbflash flash` repairs it"
            }
        }
    }
}

fn named(name: &Option<String>) -> String {
    name.as_ref().map_or("gives no name".into(), |name| format!("is a \"{}\"", name.escape_debug()))
}

fn reason(code: AbortCode) -> &'static str {
    match code {
        AbortCode::NO_OBJECT | AbortCode::NO_SUB_INDEX => "there is no such object",
        AbortCode::UNSUPPORTED | AbortCode::WRITE_ONLY | AbortCode::READ_ONLY => {
            "this access is not supported"
        }
        AbortCode::HARDWARE => "hardware error",
        AbortCode::BAD_VALUE => "the value is not allowed",
        AbortCode::WRONG_STATE => "not in the present state",
        AbortCode::WRONG_LENGTH | AbortCode::TOO_LONG => "the length is wrong",
        AbortCode::BLOCK_CRC => "the data arrived damaged",
        AbortCode::TIMED_OUT => "the transfer timed out",
        _ => "SDO abort",
    }
}
