//! Other people's devices, scripted frame by frame.

use std::collections::VecDeque;
use std::time::Duration;

use elmbflash_flasher::bus::Frame;
use elmbflash_simulator::Device;

const PERIOD: Duration = Duration::from_millis(100);

type Answers = Box<dyn FnMut(&Frame) -> Vec<Frame>>;

pub struct Talker {
    outbox: VecDeque<(Frame, Duration)>,
    repeats: bool,
    answers: Answers,
}

impl Talker {
    /// Sends these frames ten times a second.
    pub fn new(frames: impl IntoIterator<Item = Frame>) -> Self {
        let outbox = frames.into_iter().map(|frame| (frame, PERIOD)).collect();
        Self { outbox, repeats: true, answers: Box::new(|_| Vec::new()) }
    }

    pub fn answering(answers: impl FnMut(&Frame) -> Vec<Frame> + 'static) -> Self {
        Self { outbox: VecDeque::new(), repeats: false, answers: Box::new(answers) }
    }
}

impl Device for Talker {
    fn advance(&mut self, _: Duration) {}

    fn next_activity(&self) -> Option<Duration> {
        None
    }

    fn is_on_bus(&self, _: u32) -> bool {
        true
    }

    fn offer(&self) -> Option<(Frame, Duration)> {
        self.outbox.front().copied()
    }

    fn send_ended(&mut self, now: Duration) {
        if let Some((frame, _)) = self.outbox.pop_front().filter(|_| self.repeats) {
            self.outbox.push_back((frame, now + PERIOD));
        }
    }

    fn receive_ended(&mut self, frame: &Frame, now: Duration) {
        self.outbox.extend((self.answers)(frame).into_iter().map(|answer| (answer, now)));
    }
}
