//! The ways in which real modules differ.

/// A departure from the usual module.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Quirk {
    /// The application names its chip in 5F61h, as our demo does and NIKHEF's do not.
    TellsChip,
    /// The application enters the bootloader without answering the 5E00h write, as ELMBio did
    /// before version 4.3.
    NoEntryReply,
    /// The application has no object 3000h.
    NoFlashCheck,
    /// The application checks its CRC at every start and when 3000h:1 is read, and hangs in that if
    /// the image has 64 KiB or more, as ELMBio 4.3.3 does. One named `ELMB` has this quirk anyway.
    HangsOnLongFlashCheck,
    /// The application sends its boot-up message, and answers nothing.
    Hung,
    /// The application never turns on its CAN controller.
    Silent,
    /// NIKHEF's bootloader does not echo Programming Enable.
    NoEnableEcho,
    /// NIKHEF's bootloader reads its signature as zeros.
    NoSignature,
    /// NIKHEF's bootloader answers a flash read with the instruction, unchanged.
    NoFlashRead,
    /// NIKHEF's bootloader ignores a request for an unknown object, instead of aborting it.
    IgnoresUnknownObjects,
    /// NIKHEF's bootloader takes its instructions at 1F50h:1, and has no 5F50h.
    InstructionsAt1F50,
    /// NIKHEF's bootloader writes each byte as its load brings it, at the load's whole word
    /// address, and refuses 4Ch: the way of the companion processor in NIKHEF's source.
    WritesBytewise,
    /// NIKHEF's bootloader answers every load and 4Ch, and writes nothing.
    NoWrite,
    /// NIKHEF's bootloader answers Erase, and erases nothing.
    NoErase,
    /// NIKHEF's bootloader is node 31 whatever is stored, as before its version 1.3.
    IgnoresStoredNodeId,
    /// The application has no object 3100h.
    NoSerialNumber,
    /// The application has no objects 3301h and 3300h, as on a classic ELMB.
    NodeIdBySwitches,
    /// The application refuses 5E00h.
    NoEntry,
    /// The application works, and never feeds the watchdog. Nor does a hung or silent one.
    NeverFeedsWatchdog,
    /// The application starts the watchdog and spins, before it has sent anything.
    ResetsAtOnce,
    /// The application works for one and a half seconds, and is then reset by the watchdog.
    ResetsLater,
    /// The application says in 5F65h whether the bootloader is secure, as our demo does.
    TellsIfSecure,
    /// The application refuses 5E00h with abort 08000022h, as one does that is not ready to stop.
    RefusesToStop,
    /// The application calls itself `Othr`, and keeps its objects.
    Renamed,
    /// A miniHV's application starts with 900 V set, as if a control system had set that at once.
    StartsLive,
    /// A miniHV's application ignores every read of its voltages.
    IgnoresVoltageRequests,
    /// The application has life guarding on: its 100Dh is not 0.
    LifeGuarding,
    /// The application keeps the node-ID that the module was built with, whatever is stored, as one
    /// does that reads switches. It has no objects 3301h and 3300h.
    ReadsSwitches,
}
