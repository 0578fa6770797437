//! Runs instructions, with the cycle counts of the datasheet's instruction set summary.

use super::Cpu;
use super::alu::{I, T};
use super::code::Section;
use super::decode::{Op, Z};
use super::running::Running;
use crate::io::Io;
use crate::rule::Rule;

/// Why the CPU has stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Exit {
    /// It has reached the cycle at which it was told to stop.
    Stopped,
    /// The next instruction is not decoded, or lies outside the section.
    Undecoded,
    /// It has run an erased word, after the instruction at `after`.
    Erased { after: u16 },
    /// It has run SPM, whose effect is left to the caller.
    Spm,
    /// It has run SLEEP, whose effect is left to the caller.
    Sleep,
}

impl Cpu {
    /// Runs until the cycle in `io.alerts`, which a peripheral may bring forward.
    pub fn run(&mut self, code: Section, io: &mut Io) -> Exit {
        self.with_running(|cpu| cpu.run(code, io))
    }
}

impl Running<'_> {
    #[inline(always)]
    fn run(&mut self, code: Section, io: &mut Io) -> Exit {
        while self.cycle < io.alerts.stop_at {
            let (at, after) = (self.pc, self.last);
            // Every instruction takes one word and one cycle; each arm adds what it needs beyond.
            (self.last, self.pc, self.cycle) = (at, at.wrapping_add(1), self.cycle + 1);
            // Computes a register's new value, which may change the flags, and stores it.
            macro_rules! set {
                ($register:expr, $value:expr) => {{
                    let value = $value;
                    self.set($register, value);
                }};
            }
            match code.get(at) {
                Op::Undecoded => {
                    (self.last, self.pc, self.cycle) = (after, at, self.cycle - 1);
                    return Exit::Undecoded;
                }
                Op::Erased(words) => {
                    self.skip_if(self.get(31) & 0x80 != 0, words);
                    return Exit::Erased { after };
                }
                Op::Spm => return Exit::Spm,
                Op::Sleep => return Exit::Sleep,
                Op::Unknown => io.alerts.broke(Rule::UnknownInstruction),
                Op::Nop => {}
                Op::Wdr => io.feed_watchdog(self.cycle),

                Op::Add(d, r) => set!(d, self.add(self.get(d), self.get(r), 0)),
                Op::Adc(d, r) => set!(d, self.add(self.get(d), self.get(r), self.carry())),
                Op::Sub(d, r) => set!(d, self.subtract(self.get(d), self.get(r))),
                Op::Subi(d, k) => set!(d, self.subtract(self.get(d), k)),
                Op::Sbc(d, r) => set!(d, self.subtract_with_carry(self.get(d), self.get(r))),
                Op::Sbci(d, k) => set!(d, self.subtract_with_carry(self.get(d), k)),
                Op::Cp(d, r) => _ = self.subtract(self.get(d), self.get(r)),
                Op::Cpi(d, k) => _ = self.subtract(self.get(d), k),
                Op::Cpc(d, r) => _ = self.subtract_with_carry(self.get(d), self.get(r)),
                Op::Neg(d) => set!(d, self.subtract(0, self.get(d))),
                Op::And(d, r) => set!(d, self.tested(self.get(d) & self.get(r), false)),
                Op::Andi(d, k) => set!(d, self.tested(self.get(d) & k, false)),
                Op::Or(d, r) => set!(d, self.tested(self.get(d) | self.get(r), false)),
                Op::Ori(d, k) => set!(d, self.tested(self.get(d) | k, false)),
                Op::Eor(d, r) => set!(d, self.tested(self.get(d) ^ self.get(r), false)),
                Op::Com(d) => set!(d, self.complement(self.get(d))),
                Op::Inc(d) => set!(d, self.tested(self.get(d).wrapping_add(1), self.get(d) == 127)),
                Op::Dec(d) => set!(d, self.tested(self.get(d).wrapping_sub(1), self.get(d) == 128)),
                Op::Asr(d) => set!(d, self.shift_right(self.get(d), self.get(d) & 0x80)),
                Op::Lsr(d) => set!(d, self.shift_right(self.get(d), 0)),
                Op::Ror(d) => set!(d, self.shift_right(self.get(d), self.carry() << 7)),
                Op::Swap(d) => set!(d, self.get(d).rotate_left(4)),
                Op::Adiw(d, k) => self.add_to_pair(d, k.into()),
                Op::Sbiw(d, k) => self.add_to_pair(d, -i16::from(k)),
                Op::Mul(d, r) => self.multiply(self.get(d), self.get(r), 0),
                Op::Muls(d, r) => self.multiply(self.get(d) as i8, self.get(r) as i8, 0),
                Op::Mulsu(d, r) => self.multiply(self.get(d) as i8, self.get(r), 0),
                Op::Fmul(d, r) => self.multiply(self.get(d), self.get(r), 1),
                Op::Fmuls(d, r) => self.multiply(self.get(d) as i8, self.get(r) as i8, 1),
                Op::Fmulsu(d, r) => self.multiply(self.get(d) as i8, self.get(r), 1),

                Op::Bset(flag) => self.synced(|cpu| cpu.set_sreg(io, cpu.sreg | flag)),
                Op::Bclr(flag) => self.sreg &= !flag,
                Op::Bst(d, bit) => self.sreg = with_bit(self.sreg, T, self.get(d) & bit != 0),
                Op::Bld(d, bit) => set!(d, with_bit(self.get(d), bit, self.sreg & T != 0)),
                Op::Sbi(register, bit) => self.change_bit(io, register, bit, true),
                Op::Cbi(register, bit) => self.change_bit(io, register, bit, false),

                Op::Mov(d, r) => set!(d, self.get(r)),
                Op::Movw(d, r) => self.cpu.set_pair(d, self.cpu.pair(r)),
                Op::Ldi(d, k) => set!(d, k),
                Op::Ldd(d, p, q) => set!(d, self.load(io, self.pair(p).wrapping_add(q.into()))),
                Op::LdIncrement(d, p) => {
                    let address = self.post_increment(p);
                    set!(d, self.load(io, address));
                }
                Op::LdDecrement(d, p) => {
                    let address = self.pre_decrement(p);
                    set!(d, self.load(io, address));
                }
                Op::Lds(d, address) => {
                    self.pc = at.wrapping_add(2);
                    set!(d, self.load(io, address));
                }
                Op::Std(r, p, q) => {
                    self.store(io, self.pair(p).wrapping_add(q.into()), self.get(r));
                }
                Op::StIncrement(r, p) => {
                    let (value, address) = (self.get(r), self.post_increment(p));
                    self.store(io, address, value);
                }
                Op::StDecrement(r, p) => {
                    let (value, address) = (self.get(r), self.pre_decrement(p));
                    self.store(io, address, value);
                }
                Op::Sts(r, address) => {
                    self.pc = at.wrapping_add(2);
                    self.store(io, address, self.get(r));
                }
                Op::Push(r) => {
                    self.cycle += 1;
                    self.push(io, self.get(r));
                }
                Op::Pop(d) => {
                    self.cycle += 1;
                    set!(d, self.pop(io));
                }
                Op::In(d, register) => {
                    set!(d, self.synced(|cpu| cpu.load_elsewhere(io, register.into())))
                }
                Op::Out(register, r) => {
                    self.synced(|cpu| cpu.store_elsewhere(io, register.into(), cpu.get(r)))
                }
                Op::Lpm(d, increment) => {
                    let address = if increment { self.post_increment(Z) } else { self.pair(Z) };
                    set!(d, io.lpm(address, at, self.cycle - 1));
                    self.cycle += 2;
                }
                Op::Elpm(d, increment) => {
                    let address = self.far_address();
                    if increment {
                        self.set_pair(Z, (address + 1) as u16);
                        self.rampz = ((address + 1) >> 16) as u8 & 1;
                    }
                    set!(d, io.elpm(address, self.cycle - 1));
                    self.cycle += 2;
                }

                Op::Rjmp(target) => self.jump(target, 1),
                Op::Jmp(target) => self.jump(target, 2),
                Op::Ijmp => self.jump(self.pair(Z), 1),
                Op::Rcall(target) => self.call(io, target, 2),
                Op::Icall => self.call(io, self.pair(Z), 2),
                Op::Call(target) => {
                    self.pc = at.wrapping_add(2);
                    self.call(io, target, 3);
                }
                Op::Ret => self.return_from_call(io),
                Op::Reti => {
                    self.return_from_call(io);
                    // One instruction follows RETI even if the handler had enabled interrupts.
                    self.sreg &= !I;
                    self.synced(|cpu| cpu.set_sreg(io, cpu.sreg | I));
                    io.polls.handler_returned(self.sp);
                }
                Op::Brbs(flag, target) if self.sreg & flag != 0 => self.jump(target, 1),
                Op::Brbc(flag, target) if self.sreg & flag == 0 => self.jump(target, 1),
                Op::Brbs(..) | Op::Brbc(..) => {}
                Op::Cpse(d, r, words) => self.skip_if(self.get(d) == self.get(r), words),
                Op::Sbrc(r, bit, words) => self.skip_if(self.get(r) & bit == 0, words),
                Op::Sbrs(r, bit, words) => self.skip_if(self.get(r) & bit != 0, words),
                Op::Sbic(register, bit, words) => {
                    self.skip_if(io.read(register, at, self.cycle - 1) & bit == 0, words);
                }
                Op::Sbis(register, bit, words) => {
                    self.skip_if(io.read(register, at, self.cycle - 1) & bit != 0, words);
                }
            }
        }
        Exit::Stopped
    }

    #[inline(always)]
    fn jump(&mut self, target: u16, more_cycles: u64) {
        self.pc = target;
        self.cycle += more_cycles;
    }

    #[inline(always)]
    fn skip_if(&mut self, condition: bool, words: u8) {
        if condition {
            self.jump(self.pc.wrapping_add(words.into()), words.into());
        }
    }

    #[inline(always)]
    fn post_increment(&mut self, pointer: u8) -> u16 {
        let address = self.pair(pointer);
        self.set_pair(pointer, address.wrapping_add(1));
        address
    }

    #[inline(always)]
    fn pre_decrement(&mut self, pointer: u8) -> u16 {
        let address = self.pair(pointer).wrapping_sub(1);
        self.set_pair(pointer, address);
        address
    }

    #[inline(always)]
    fn change_bit(&mut self, io: &mut Io, register: u8, bit: u8, set: bool) {
        self.cycle += 1;
        let others = io.unchanged_bits(register, self.cycle);
        self.cycle += io.write(register, with_bit(others, bit, set), self.cycle);
    }
}

#[inline(always)]
fn with_bit(byte: u8, bit: u8, set: bool) -> u8 {
    if set { byte | bit } else { byte & !bit }
}
