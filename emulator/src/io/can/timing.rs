//! CANBT1 to CANBT3.

/// The three bit-timing registers.
#[derive(Clone, Copy, Default)]
pub struct BitTiming(pub [u8; 3]);

impl BitTiming {
    pub fn cycles_per_bit(self) -> u64 {
        u64::from(self.prescaler()) * u64::from(self.quanta())
    }

    /// Whether the datasheet allows it.
    pub fn is_legal(self) -> bool {
        let [first, second, third] = self.0;
        let reserved_bits = first & 0x81 | second & 0x91 | third & 0x80;
        let three_samples = third & 0x01 != 0;
        reserved_bits == 0
            && (8..=25).contains(&self.quanta())
            && (2..=self.phase_1()).contains(&self.phase_2())
            && self.jump_width() <= self.phase_2()
            && !(three_samples && self.prescaler() == 1)
    }

    /// The difference in bit rate that resynchronisation absorbs, in parts per million. These are
    /// the two conditions of ISO 11898-1, with the whole difference on this side.
    pub fn tolerance(self) -> u32 {
        let (quanta, phase_2) = (u32::from(self.quanta()), u32::from(self.phase_2()));
        let between_edges = 1_000_000 * u32::from(self.jump_width()) / (10 * quanta);
        let in_error_flag =
            1_000_000 * phase_2.min(self.phase_1().into()) / (13 * quanta - phase_2);
        between_edges.min(in_error_flag)
    }

    fn jump_width(self) -> u8 {
        (self.0[1] >> 5 & 0x03) + 1
    }

    fn prescaler(self) -> u8 {
        (self.0[0] >> 1 & 0x3F) + 1
    }

    fn quanta(self) -> u8 {
        let propagation = (self.0[1] >> 1 & 0x07) + 1;
        1 + propagation + self.phase_1() + self.phase_2()
    }

    fn phase_1(self) -> u8 {
        (self.0[2] >> 1 & 0x07) + 1
    }

    fn phase_2(self) -> u8 {
        (self.0[2] >> 4 & 0x07) + 1
    }
}
