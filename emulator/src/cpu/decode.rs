//! Decodes opcodes as the AVR instruction set manual gives them, for a core with a 16-bit program
//! counter and a multiplier.

/// The low registers of the three pointers.
const X: u8 = 26;
const Y: u8 = 28;
pub const Z: u8 = 30;

/// An instruction, under its mnemonic, with the operands in the manual's order.
///
/// A bit is given as its mask, an I/O register by its address in data space, and a target by its
/// absolute word address. The last operand of a skip is the next instruction's length in words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(align(4))]
pub enum Op {
    /// A word that has not been decoded yet.
    Undecoded,
    /// FFFFh, which silicon runs as `sbrs r31, 7`.
    Erased(u8),
    Unknown,
    Nop,
    Add(u8, u8),
    Adc(u8, u8),
    Sub(u8, u8),
    Sbc(u8, u8),
    Cp(u8, u8),
    Cpc(u8, u8),
    And(u8, u8),
    Or(u8, u8),
    Eor(u8, u8),
    Mov(u8, u8),
    Movw(u8, u8),
    Subi(u8, u8),
    Sbci(u8, u8),
    Cpi(u8, u8),
    Andi(u8, u8),
    Ori(u8, u8),
    Ldi(u8, u8),
    Adiw(u8, u8),
    Sbiw(u8, u8),
    Com(u8),
    Neg(u8),
    Swap(u8),
    Inc(u8),
    Dec(u8),
    Asr(u8),
    Lsr(u8),
    Ror(u8),
    Mul(u8, u8),
    Muls(u8, u8),
    Mulsu(u8, u8),
    Fmul(u8, u8),
    Fmuls(u8, u8),
    Fmulsu(u8, u8),
    Bset(u8),
    Bclr(u8),
    Bst(u8, u8),
    Bld(u8, u8),
    /// The register, the pointer and the displacement.
    Ldd(u8, u8, u8),
    LdIncrement(u8, u8),
    LdDecrement(u8, u8),
    Lds(u8, u16),
    /// The register, the pointer and the displacement.
    Std(u8, u8, u8),
    StIncrement(u8, u8),
    StDecrement(u8, u8),
    Sts(u8, u16),
    Push(u8),
    Pop(u8),
    In(u8, u8),
    Out(u8, u8),
    Sbi(u8, u8),
    Cbi(u8, u8),
    /// The register, and whether Z is incremented.
    Lpm(u8, bool),
    Elpm(u8, bool),
    Spm,
    Rjmp(u16),
    Jmp(u16),
    Ijmp,
    Rcall(u16),
    Call(u16),
    Icall,
    Ret,
    Reti,
    Brbs(u8, u16),
    Brbc(u8, u16),
    Cpse(u8, u8, u8),
    Sbrc(u8, u8, u8),
    Sbrs(u8, u8, u8),
    Sbic(u8, u8, u8),
    Sbis(u8, u8, u8),
    Sleep,
    Wdr,
}

/// Decodes `opcode`, which stands at the word address `at` and is followed by the word `next`.
pub fn decode(at: u16, opcode: u16, next: u16) -> Op {
    let field = |shift: u32, mask: u16| (opcode >> shift & mask) as u8;
    let (d, r) = (field(4, 0x1F), field(5, 0x10) | field(0, 0x0F));
    let (upper, constant) = (d | 16, field(4, 0xF0) | field(0, 0x0F));
    let (factor_d, factor_r) = (16 + field(4, 7), 16 + field(0, 7));
    let (pair, pair_constant) = (24 + field(3, 6), field(2, 0x30) | field(0, 0x0F));
    let (io, low_io) = (0x20 + (field(5, 0x30) | field(0, 0x0F)), 0x20 + field(3, 0x1F));
    let (bit, skip) = (1 << field(0, 7), words(next));
    let relative = |offset: i16| at.wrapping_add(1).wrapping_add_signed(offset);
    let (near, far) = (relative((opcode << 6) as i16 >> 9), relative((opcode << 4) as i16 >> 4));
    match opcode {
        0x0000 => Op::Nop,
        0x0100..=0x01FF => Op::Movw(field(3, 0x1E), field(0, 0x0F) * 2),
        0x0200..=0x02FF => Op::Muls(upper, r | 16),
        0x0300..=0x03FF => match opcode & 0x88 {
            0x00 => Op::Mulsu(factor_d, factor_r),
            0x08 => Op::Fmul(factor_d, factor_r),
            0x80 => Op::Fmuls(factor_d, factor_r),
            _ => Op::Fmulsu(factor_d, factor_r),
        },
        0x0400..=0x07FF => Op::Cpc(d, r),
        0x0800..=0x0BFF => Op::Sbc(d, r),
        0x0C00..=0x0FFF => Op::Add(d, r),
        0x1000..=0x13FF => Op::Cpse(d, r, skip),
        0x1400..=0x17FF => Op::Cp(d, r),
        0x1800..=0x1BFF => Op::Sub(d, r),
        0x1C00..=0x1FFF => Op::Adc(d, r),
        0x2000..=0x23FF => Op::And(d, r),
        0x2400..=0x27FF => Op::Eor(d, r),
        0x2800..=0x2BFF => Op::Or(d, r),
        0x2C00..=0x2FFF => Op::Mov(d, r),
        0x3000..=0x3FFF => Op::Cpi(upper, constant),
        0x4000..=0x4FFF => Op::Sbci(upper, constant),
        0x5000..=0x5FFF => Op::Subi(upper, constant),
        0x6000..=0x6FFF => Op::Ori(upper, constant),
        0x7000..=0x7FFF => Op::Andi(upper, constant),
        0x8000..=0x8FFF | 0xA000..=0xAFFF => {
            let pointer = if opcode & 0x08 == 0 { Z } else { Y };
            let displacement = field(8, 0x20) | field(7, 0x18) | field(0, 0x07);
            (if opcode & 0x0200 == 0 { Op::Ldd } else { Op::Std })(d, pointer, displacement)
        }
        0x9000..=0x91FF => load(d, field(0, 0x0F), next),
        0x9200..=0x93FF => store(d, field(0, 0x0F), next),
        0x9400..=0x95FF => one_operand(opcode, d, next),
        0x9600..=0x96FF => Op::Adiw(pair, pair_constant),
        0x9700..=0x97FF => Op::Sbiw(pair, pair_constant),
        0x9800..=0x98FF => Op::Cbi(low_io, bit),
        0x9900..=0x99FF => Op::Sbic(low_io, bit, skip),
        0x9A00..=0x9AFF => Op::Sbi(low_io, bit),
        0x9B00..=0x9BFF => Op::Sbis(low_io, bit, skip),
        0x9C00..=0x9FFF => Op::Mul(d, r),
        0xB000..=0xB7FF => Op::In(d, io),
        0xB800..=0xBFFF => Op::Out(io, d),
        0xC000..=0xCFFF => Op::Rjmp(far),
        0xD000..=0xDFFF => Op::Rcall(far),
        0xE000..=0xEFFF => Op::Ldi(upper, constant),
        0xF000..=0xF3FF => Op::Brbs(bit, near),
        0xF400..=0xF7FF => Op::Brbc(bit, near),
        0xFFFF => Op::Erased(skip),
        0xF800.. if opcode & 0x08 != 0 => Op::Unknown,
        0xF800..=0xF9FF => Op::Bld(d, bit),
        0xFA00..=0xFBFF => Op::Bst(d, bit),
        0xFC00..=0xFDFF => Op::Sbrc(d, bit, skip),
        0xFE00.. => Op::Sbrs(d, bit, skip),
        0x0001..=0x00FF => Op::Unknown,
    }
}

/// The length of an instruction. LDS, STS, JMP and CALL have two words.
pub fn words(opcode: u16) -> u8 {
    1 + u8::from(opcode & 0xFC0F == 0x9000 || opcode & 0xFE0C == 0x940C)
}

fn load(d: u8, kind: u8, next: u16) -> Op {
    match kind {
        0x0 => Op::Lds(d, next),
        0x1 => Op::LdIncrement(d, Z),
        0x2 => Op::LdDecrement(d, Z),
        0x4 | 0x5 => Op::Lpm(d, kind == 0x5),
        0x6 | 0x7 => Op::Elpm(d, kind == 0x7),
        0x9 => Op::LdIncrement(d, Y),
        0xA => Op::LdDecrement(d, Y),
        0xC => Op::Ldd(d, X, 0),
        0xD => Op::LdIncrement(d, X),
        0xE => Op::LdDecrement(d, X),
        0xF => Op::Pop(d),
        _ => Op::Unknown,
    }
}

fn store(r: u8, kind: u8, next: u16) -> Op {
    match kind {
        0x0 => Op::Sts(r, next),
        0x1 => Op::StIncrement(r, Z),
        0x2 => Op::StDecrement(r, Z),
        0x9 => Op::StIncrement(r, Y),
        0xA => Op::StDecrement(r, Y),
        0xC => Op::Std(r, X, 0),
        0xD => Op::StIncrement(r, X),
        0xE => Op::StDecrement(r, X),
        0xF => Op::Push(r),
        _ => Op::Unknown,
    }
}

fn one_operand(opcode: u16, d: u8, next: u16) -> Op {
    match (opcode & 0x0F, d) {
        (0x0, _) => Op::Com(d),
        (0x1, _) => Op::Neg(d),
        (0x2, _) => Op::Swap(d),
        (0x3, _) => Op::Inc(d),
        (0x5, _) => Op::Asr(d),
        (0x6, _) => Op::Lsr(d),
        (0x7, _) => Op::Ror(d),
        (0x8, 0x00..=0x07) => Op::Bset(1 << d),
        (0x8, 0x08..=0x0F) => Op::Bclr(1 << (d - 8)),
        (0x8, 0x10) => Op::Ret,
        (0x8, 0x11) => Op::Reti,
        (0x8, 0x18) => Op::Sleep,
        // BREAK does nothing without a debugger.
        (0x8, 0x19) => Op::Nop,
        (0x8, 0x1A) => Op::Wdr,
        (0x8, 0x1C) => Op::Lpm(0, false),
        (0x8, 0x1D) => Op::Elpm(0, false),
        (0x8, 0x1E) => Op::Spm,
        (0x9, 0x00) => Op::Ijmp,
        (0x9, 0x10) => Op::Icall,
        (0xA, _) => Op::Dec(d),
        (0xC | 0xD, _) => Op::Jmp(next),
        (0xE | 0xF, _) => Op::Call(next),
        _ => Op::Unknown,
    }
}
