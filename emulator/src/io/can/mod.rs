//! The CAN controller, as the CPU sees it. [`wire`] is its other side.

mod interrupts;
mod mob;
mod timer;
mod timing;
mod wire;

use fastrand::Rng;

use crate::register::*;
use crate::rule::{Alerts, Rule};
use mob::{Mob, Mode};
use timer::CanTimer;
use timing::BitTiming;
use wire::Wire;

const MOBS: usize = 15;

/// Bits of CANGCON.
const SWRES: u8 = 0x01;
const ENA: u8 = 0x02;
const TEST: u8 = 0x04;
const LISTEN: u8 = 0x08;
const SYNTTC: u8 = 0x10;
const TTC: u8 = 0x20;
const ABRQ: u8 = 0x80;

/// Bits of CANPAGE.
const NO_INCREMENT: u8 = 0x08;
const INDEX: u8 = 0x07;

/// The registers that a software reset clears.
#[derive(Default)]
struct General {
    control: u8,
    interrupt_flags: u8,
    interrupt_enable: u8,
    /// CANEN.
    enabled_mobs: u16,
    /// CANIE2 and CANIE1.
    interrupting_mobs: [u8; 2],
    timing: BitTiming,
    timer: CanTimer,
    /// CANTTC.
    captured: u16,
    /// The low half of CANHPMOB.
    general_purpose: u8,
    page: u8,
}

#[derive(Default)]
pub struct Can {
    /// The object that the last instruction has given a frame to send, at once or as a reply.
    pub queued: Option<usize>,
    general: General,
    mobs: [Mob; MOBS],
    wire: Wire,
}

impl Can {
    /// Fills the message objects with noise, since they have no initial values.
    pub fn scramble(&mut self, rng: &mut Rng) {
        self.mobs = std::array::from_fn(|_| Mob::undefined(rng));
    }

    #[inline]
    pub fn read(&mut self, register: u8, now: u64, alerts: &mut Alerts) -> u8 {
        match register {
            CANMSG => self.selected(alerts).map_or(0, |index| *self.next_data_byte(index)),
            CANSTMOB.. => self.selected(alerts).map_or(0, |index| self.mobs[index].get(register)),
            _ => self.peek(register, now),
        }
    }

    /// A general register.
    pub fn peek(&self, register: u8, now: u64) -> u8 {
        let general = &self.general;
        // Each pair of registers has its low byte at the even address.
        let half = |word: u16| word.to_le_bytes()[usize::from(register % 2)];
        match register {
            CANGCON => general.control,
            CANGSTA => self.status(now),
            CANGIT => self.flags(now),
            CANGIE => general.interrupt_enable,
            CANEN2 | CANEN1 => half(general.enabled_mobs),
            CANIE2 | CANIE1 => general.interrupting_mobs[usize::from(register - CANIE2)],
            CANSIT2 | CANSIT1 => half(self.signalling_mobs()),
            CANBT1..=CANBT3 => general.timing.0[usize::from(register - CANBT1)],
            CANTCON => general.timer.prescaler(),
            CANTIML | CANTIMH => half(general.timer.count(now)),
            CANTTCL | CANTTCH => half(general.captured),
            CANTEC => self.wire.send_errors,
            CANHPMOB => {
                (self.signalling_mobs().trailing_zeros().min(15) as u8) << 4
                    | general.general_purpose
            }
            CANPAGE => general.page,
            _ => 0,
        }
    }

    #[inline]
    pub fn write(&mut self, register: u8, value: u8, now: u64, alerts: &mut Alerts) {
        let general = &mut self.general;
        match register {
            CANGCON => self.set_control(value, now, alerts),
            CANGIT => self.clear_flags(value, now),
            CANGIE => general.interrupt_enable = value,
            CANIE2 => general.interrupting_mobs[0] = value,
            CANIE1 => general.interrupting_mobs[1] = value & 0x7F,
            CANBT1..=CANBT3 => {
                alerts.require(general.control & ENA == 0, Rule::BitTimingWhileEnabled);
                general.timing.0[usize::from(register - CANBT1)] = value;
            }
            CANTCON => general.timer.set_prescaler(value, now),
            CANHPMOB => general.general_purpose = value & 0x0F,
            CANPAGE => general.page = value,
            CANSTMOB..CANSTML | CANMSG => self.write_mob(register, value, now, alerts),
            _ => {}
        }
    }

    fn write_mob(&mut self, register: u8, value: u8, now: u64, alerts: &mut Alerts) {
        let Some(index) = self.selected(alerts) else { return };
        if register > CANCDMOB {
            alerts.require(!self.is_sending_or_waiting(index), Rule::MobChangedWhileSending);
        }
        match register {
            CANCDMOB => self.configure(index, value, now, alerts),
            CANMSG => *self.next_data_byte(index) = value,
            _ => self.mobs[index].set(register, value),
        }
    }

    fn set_control(&mut self, value: u8, now: u64, alerts: &mut Alerts) {
        if value & SWRES != 0 {
            (self.general, self.wire) = Default::default();
            return self.mobs.iter_mut().for_each(Mob::forget_mode);
        }
        alerts.require(value & TEST == 0, Rule::CanTestMode);
        let was = std::mem::replace(&mut self.general.control, value);
        if value & !was & ENA != 0 {
            alerts.require(self.general.timing.is_legal(), Rule::BitTiming);
            alerts.require(self.mobs.iter().all(Mob::is_defined), Rule::MobUndefined);
            self.join(now);
        }
        if was & !value & ENA != 0 {
            self.general.timer.stop(now);
        }
        if value & ABRQ != 0 || was & !value & ENA != 0 {
            self.general.enabled_mobs = 0;
        }
    }

    fn configure(&mut self, index: usize, control: u8, now: u64, alerts: &mut Alerts) {
        let (busy, ready_at) = (self.is_sending_or_waiting(index), now + self.bits(1));
        let mob = &mut self.mobs[index];
        mob.configure(control, ready_at);
        alerts.require(mob.is_defined() || self.general.control & ENA == 0, Rule::MobUndefined);
        let enabled = mob.mode() != Mode::Disabled;
        alerts.require(!(enabled && busy), Rule::MobChangedWhileSending);
        self.queued = (mob.mode() == Mode::Send || mob.replies_by_itself()).then_some(index);

        self.general.enabled_mobs &= !(1 << index);
        if enabled && self.general.control & ABRQ == 0 {
            self.general.enabled_mobs |= 1 << index;
        }
        self.wire.receiving.take_if(|(bound, _)| *bound == index);
    }

    #[inline]
    fn selected(&self, alerts: &mut Alerts) -> Option<usize> {
        let index = usize::from(self.general.page >> 4);
        alerts.require(index < MOBS, Rule::NoSuchMob).then_some(index)
    }

    fn next_data_byte(&mut self, index: usize) -> &mut u8 {
        let page = self.general.page;
        if page & NO_INCREMENT == 0 {
            self.general.page = page & !INDEX | (page + 1) & INDEX;
        }
        &mut self.mobs[index].data[usize::from(page & INDEX)]
    }
}
