//! What firmware must not do.

use std::fmt;
use std::time::Duration;

use elmbflash_protocol::ByteAddress;

/// A rule of the datasheet. Silicon forgives some of these some of the time.
///
/// It displays as a sentence that says what the firmware did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Rule {
    /// The CPU ran into erased flash.
    ErasedFlashExecuted,
    /// The AT90CAN has no such instruction; on the AT90CAN64 that includes ELPM.
    UnknownInstruction,
    /// An LPM in the AT90CAN128's boot section read the application, 64 KiB below the boot section.
    LpmBelowBootSection,
    /// A load or store beyond the SRAM.
    NoSuchMemory,
    /// A write to an I/O address that has no register.
    ReservedRegister,
    /// The stack was used with its pointer outside the SRAM.
    StackOutsideSram,
    /// The stack and the static data overlap.
    StackInStaticData,
    /// SPM outside the boot section.
    SpmOutsideBootSection,
    /// SPM did not follow a valid write to SPMCSR within four cycles.
    SpmNotEnabled,
    /// SPMCSR was written during an erase or a write.
    SpmWhileBusy,
    /// SPM with interrupts enabled: the vectors cannot be read meanwhile.
    SpmWithInterrupts,
    /// SPM erased or wrote the boot section, or set lock bits.
    BootSectionChanged,
    /// A page write whose address is not a page's first.
    UnalignedPageWrite,
    /// One word of the page buffer was loaded twice.
    PageBufferLoadedTwice,
    /// The application section was read or run before it was enabled again with RWWSRE.
    ApplicationSectionBusy,
    /// An EEPROM write overlapped self-programming, or lost a loaded page buffer.
    EepromAndSpm,
    /// The EEPROM was read, written or readdressed during a write.
    EepromBusy,
    /// EEWE did not follow EEMWE within four cycles.
    EepromNotEnabled,
    /// The CAN controller was enabled with bit timing that the datasheet forbids.
    BitTiming,
    /// The bit timing was changed while the CAN controller was enabled.
    BitTimingWhileEnabled,
    /// A message object was put to use, or the controller enabled, with registers still undefined.
    MobUndefined,
    /// CANPAGE selects message object 15, which does not exist.
    NoSuchMob,
    /// A message object was changed while it was waiting to send, or sending.
    MobChangedWhileSending,
    /// The CAN controller was put in the test mode that is meant for the factory.
    CanTestMode,
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ErasedFlashExecuted => "the CPU ran into erased flash",
            Self::UnknownInstruction => "the chip has no such instruction",
            Self::LpmBelowBootSection => "LPM cannot reach the boot section, which needs ELPM",
            Self::NoSuchMemory => "a load or a store went beyond the SRAM",
            Self::ReservedRegister => "a reserved I/O address was written",
            Self::StackOutsideSram => "the stack pointer is outside the SRAM",
            Self::StackInStaticData => "the stack and the static data overlap",
            Self::SpmOutsideBootSection => "SPM does nothing outside the boot section",
            Self::SpmNotEnabled => "SPM did not follow a write to SPMCSR within four cycles",
            Self::SpmWhileBusy => "SPMCSR was written during an erase or a write",
            Self::SpmWithInterrupts => "SPM ran with interrupts enabled",
            Self::BootSectionChanged => "SPM changed the boot section or the lock bits",
            Self::UnalignedPageWrite => "a page write did not name the start of a page",
            Self::PageBufferLoadedTwice => "a word of the page buffer was loaded twice",
            Self::ApplicationSectionBusy => "the application section was used before RWWSRE",
            Self::EepromAndSpm => "an EEPROM write overlapped self-programming",
            Self::EepromBusy => "the EEPROM was used during a write",
            Self::EepromNotEnabled => "EEWE did not follow EEMWE within four cycles",
            Self::BitTiming => "the datasheet forbids this CAN bit timing",
            Self::BitTimingWhileEnabled => "the bit timing was written while CAN was enabled",
            Self::MobUndefined => "a CAN message object has registers that were never written",
            Self::NoSuchMob => "CANPAGE selects message object 15, which does not exist",
            Self::MobChangedWhileSending => "a CAN message object was changed before it was sent",
            Self::CanTestMode => "the CAN controller was put in the factory's test mode",
        })
    }
}

/// A broken [`Rule`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Violation {
    /// The rule that was broken.
    pub rule: Rule,
    /// The instruction that broke it.
    pub pc: ByteAddress,
    /// The time since the bus's start.
    pub at: Duration,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (at {}, after {:?})", self.rule, self.pc, self.at)
    }
}

/// How a peripheral calls the run loop to attention during an instruction.
#[derive(Default)]
pub(crate) struct Alerts {
    /// The cycle at which the CPU must stop.
    pub stop_at: u64,
    /// The first rule that the instruction broke.
    pub broken: Option<Rule>,
}

impl Alerts {
    /// Stops the CPU after this instruction.
    #[inline(always)]
    pub fn stop(&mut self) {
        self.stop_at = 0;
    }

    #[cold]
    pub fn broke(&mut self, rule: Rule) {
        self.broken.get_or_insert(rule);
        self.stop();
    }

    /// Reports `rule` unless it was `kept`, and returns `kept`.
    #[inline(always)]
    pub fn require(&mut self, kept: bool, rule: Rule) -> bool {
        if !kept {
            self.broke(rule);
        }
        kept
    }
}
