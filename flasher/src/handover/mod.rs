//! Who is in control of a module, and handing that control to its bootloader and back.

mod enter;
mod exit;
mod first_frame;
mod flash_check;
mod follow;
mod identify;
mod jump;
mod nmt;
mod start;
mod stop;
mod supply;
mod watch;

pub(crate) use enter::{
    approach, check_before_stopping, enter, seize, serial_of_one, take_control,
};
pub(crate) use exit::{conclude, put_back, settle_write};
pub(crate) use first_frame::await_first_frame;
pub use flash_check::FlashCheck;
pub(crate) use flash_check::{check as check_flash, check_restartable};
pub(crate) use identify::{Purpose, Sighting, identify, look, name, read_text};
pub(crate) use jump::jump;
pub(crate) use nmt::{ask_state_early, resume};
pub use start::Started;
pub(crate) use start::start;
pub(crate) use stop::reset_application;
pub(crate) use supply::{MINIHV, has_gone_live, may_pause};
pub(crate) use watch::start_and_watch;
