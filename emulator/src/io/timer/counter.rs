//! The counter, compare and waveform units that all four timers share.

/// Bits of TIFRn and TIMSKn.
pub const OVERFLOW: u8 = 0x01;
pub const COMPARE_A: u8 = 0x02;
pub const CAPTURE: u8 = 0x20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    /// Normal mode, or clear on compare match.
    Plain,
    FastPwm,
    PhaseCorrect,
    PhaseAndFrequencyCorrect,
}

#[derive(Clone, Default)]
pub struct Counter {
    /// Whether it has 16 bits and three compare units, or 8 bits and one.
    pub wide: bool,
    /// WGMn3:0. The modes of an 8-bit timer are those numbered 0, 1, 4 and 5.
    pub mode: u8,
    /// COMnx1:0 of each compare unit.
    pub output_modes: [u8; 3],
    pub count: u16,
    pub capture: u16,
    /// OCRnx as the CPU sees it.
    pub buffered: [u16; 3],
    pub flags: u8,
    /// OCRnx as the comparator sees it.
    compare: [u16; 3],
    /// OCnx.
    outputs: [bool; 3],
    counting_down: bool,
    /// A write to the count hides any match at the next clock.
    blocked: bool,
}

impl Counter {
    pub fn new(wide: bool) -> Self {
        Self { wide, ..Self::default() }
    }

    pub fn set_count(&mut self, count: u16) {
        (self.count, self.blocked) = (count, true);
    }

    pub fn set_mode(&mut self, mode: u8) {
        self.mode = mode;
        self.counting_down &= self.is_dual_slope();
        self.load_unless_buffered();
    }

    pub fn set_compare(&mut self, unit: usize, value: u16) {
        self.buffered[unit] = value;
        self.load_unless_buffered();
    }

    /// FOCnx changes the output as a match would, outside the PWM modes.
    pub fn force_match(&mut self, unit: usize) {
        if self.shape() == Shape::Plain {
            self.drive_output(unit);
        }
    }

    /// Whether ICRn is the top. It then captures nothing.
    pub fn capture_is_top(&self) -> bool {
        matches!(self.mode, 8 | 10 | 12 | 14)
    }

    /// The level of OCnx, if that unit has taken over its pin.
    pub fn output(&self, unit: usize) -> Option<bool> {
        let connected = match self.output_modes[unit] {
            0 => false,
            1 => self.shape() == Shape::Plain || unit == 0 && self.mode >= 8,
            _ => true,
        };
        connected.then_some(self.outputs[unit])
    }

    /// Takes so many clocks, in a time that does not grow with their number.
    pub fn advance(&mut self, mut clocks: u64) {
        while clocks > 0 {
            if self.count == 0 && !self.blocked && self.compare == self.buffered {
                // All repeats after two periods, a toggling output included.
                let top = u64::from(self.top());
                let repeat = 2 * if self.is_dual_slope() { (2 * top).max(1) } else { top + 1 };
                if clocks > 2 * repeat {
                    clocks = repeat + clocks % repeat;
                }
            }
            let quiet = u64::from(self.quiet_clocks()).min(clocks);
            let step = quiet as u16;
            self.count = if self.counting_down { self.count - step } else { self.count + step };
            clocks -= quiet;
            if clocks > 0 {
                self.clock();
                clocks -= 1;
            }
        }
    }

    /// How many of the next clocks do nothing but count.
    pub fn quiet_clocks(&self) -> u16 {
        if self.blocked {
            return 0;
        }
        let points = self.compare[..self.units()].iter().copied().chain([self.top()]);
        let nearest = if self.counting_down {
            points.chain([1]).filter_map(|point| self.count.checked_sub(point)).min()
        } else {
            points.chain([self.max()]).filter_map(|point| point.checked_sub(self.count)).min()
        };
        nearest.unwrap_or(0)
    }

    /// One clock. Each flag is set as the counter leaves the value that it stands for.
    fn clock(&mut self) {
        let (count, shape, blocked) = (self.count, self.shape(), std::mem::take(&mut self.blocked));
        let top_is_compared = self.mode == 4 || self.mode >= 8;
        let at_top = count == self.top() && !(blocked && top_is_compared);
        let at_bottom = count == 0 && (self.counting_down || at_top);
        self.counting_down = self.is_dual_slope() && count > 0 && (self.counting_down || at_top);
        for unit in 0..self.units() {
            if self.compare[unit] == count && !blocked {
                self.flags |= COMPARE_A << unit;
                self.drive_output(unit);
            }
        }
        self.count = match (self.counting_down, at_top) {
            (true, _) => count - 1,
            (false, true) => 0,
            (false, false) => count.wrapping_add(1) & self.max(),
        };
        let (overflows, loads) = match shape {
            Shape::Plain => (count == self.max(), false),
            Shape::FastPwm => (at_top, at_top),
            Shape::PhaseCorrect => (at_bottom, at_top),
            Shape::PhaseAndFrequencyCorrect => (at_bottom, self.count == 0),
        };
        self.flags |=
            crate::io::bits([(OVERFLOW, overflows), (CAPTURE, at_top && self.capture_is_top())]);
        if loads {
            self.compare = self.buffered;
        }
        if at_top && shape == Shape::FastPwm {
            for (output, mode) in self.outputs.iter_mut().zip(self.output_modes) {
                *output = if mode >= 2 { mode == 2 } else { *output };
            }
        }
    }

    fn drive_output(&mut self, unit: usize) {
        let Some(level) = self.output(unit) else { return };
        self.outputs[unit] = match self.output_modes[unit] {
            1 => !level,
            mode => (mode == 3) != self.counting_down,
        };
    }

    fn load_unless_buffered(&mut self) {
        if self.shape() == Shape::Plain {
            self.compare = self.buffered;
        }
    }

    fn shape(&self) -> Shape {
        match self.mode {
            5..=7 | 14 | 15 => Shape::FastPwm,
            1..=3 | 10 | 11 => Shape::PhaseCorrect,
            8 | 9 => Shape::PhaseAndFrequencyCorrect,
            _ => Shape::Plain,
        }
    }

    fn is_dual_slope(&self) -> bool {
        matches!(self.shape(), Shape::PhaseCorrect | Shape::PhaseAndFrequencyCorrect)
    }

    fn top(&self) -> u16 {
        match self.mode {
            1 | 5 => 0xFF,
            2 | 6 => 0x1FF,
            3 | 7 => 0x3FF,
            4 | 9 | 11 | 15 => self.compare[0],
            _ if self.capture_is_top() => self.capture,
            _ => self.max(),
        }
    }

    fn max(&self) -> u16 {
        if self.wide { 0xFFFF } else { 0xFF }
    }

    fn units(&self) -> usize {
        if self.wide { 3 } else { 1 }
    }
}
