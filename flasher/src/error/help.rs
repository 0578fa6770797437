//! What to do next after each cause of failure.

use super::Cause::{self, *};
use super::Doubt;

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
