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
        let jump_width = (second >> 5 & 0x03) + 1;
        reserved_bits == 0
            && (8..=25).contains(&self.quanta())
            && (2..=self.phase_1()).contains(&self.phase_2())
            && jump_width <= self.phase_2()
            && !(three_samples && self.prescaler() == 1)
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
