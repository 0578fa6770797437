//! A thread for each bus, which keeps it open for the whole job, and a ready-made [`Site`].

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::Scope;
use std::time::Duration;

use elmbflash_flasher::bus::{Adapter, BusError};
use elmbflash_flasher::{Cause, Error, Flasher};

use crate::{BusAddress, Site};

/// An idle bus is read this often, so that its adapter's buffers stay empty.
const IDLE_POLL: Duration = Duration::from_millis(100);
const IDLE_LISTENING: Duration = Duration::from_millis(1);

const CHORE_PERIOD: Duration = Duration::from_millis(250);

const DEFAULT_BITRATE: u32 = 125_000;

/// A [`Site`] that opens each bus by its name, such as `can0` or `slcan:COM3`, and approves every
/// plan. A bus without a bit rate gets 125 kbit/s.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Adapters;

impl Adapters {
    /// The site of this computer's adapters.
    pub fn new() -> Self {
        Self
    }
}

impl Site for Adapters {
    fn connect(
        &self,
        bus: &BusAddress,
        work: &mut dyn FnMut(&mut Flasher),
    ) -> Result<(), BusError> {
        let mut bus = bus.name.parse::<Adapter>()?.open(bus.bitrate.unwrap_or(DEFAULT_BITRATE))?;
        work(&mut Flasher::new(&mut *bus));
        // The work has reported whatever depends on the last frames.
        let _ = bus.flush();
        Ok(())
    }
}

type Order<'env> = Box<dyn FnOnce(Result<&mut Flasher, BusError>) + Send + 'env>;

/// The buses of one job, numbered as they were given. The threads end when this is dropped.
pub(crate) struct BusThreads<'env>(Vec<Sender<Order<'env>>>);

impl<'env> BusThreads<'env> {
    pub fn start<'scope>(
        scope: &'scope Scope<'scope, 'env>,
        site: &'env dyn Site,
        buses: &'env [BusAddress],
    ) -> Self {
        let start = |bus| {
            let (sender, orders) = mpsc::channel::<Order>();
            scope.spawn(move || {
                if let Err(error) = site.connect(bus, &mut |flasher| serve(flasher, &orders)) {
                    orders.iter().for_each(|order| order(Err(error.clone())));
                }
            });
            sender
        };
        Self(buses.iter().map(start).collect())
    }

    /// Does each piece of `work` on its bus, all buses at once, and gives the results in order.
    pub fn on_each<T, W>(&self, work: impl IntoIterator<Item = (usize, W)>) -> Vec<Result<T, Error>>
    where
        T: Send + 'env,
        W: FnOnce(&mut Flasher) -> Result<T, Error> + Send + 'env,
    {
        self.on_each_while(work, || ())
    }

    /// As [`on_each`](Self::on_each), and does `chore` on this thread every so often meanwhile.
    pub fn on_each_while<T, W>(
        &self,
        work: impl IntoIterator<Item = (usize, W)>,
        chore: impl Fn(),
    ) -> Vec<Result<T, Error>>
    where
        T: Send + 'env,
        W: FnOnce(&mut Flasher) -> Result<T, Error> + Send + 'env,
    {
        let hand_out = |(bus, work): (usize, W)| {
            let (sender, result) = mpsc::channel();
            let order: Order = Box::new(move |flasher| {
                let _ = sender.send(flasher.map_err(|it| Cause::Bus(it).into()).and_then(work));
            });
            self.0[bus].send(order).expect("a bus's thread does not panic");
            result
        };
        let pending: Vec<_> = work.into_iter().map(hand_out).collect();
        let wait = |result: &Receiver<_>| loop {
            match result.recv_timeout(CHORE_PERIOD) {
                Err(RecvTimeoutError::Timeout) => chore(),
                result => break result.expect("a bus's thread does not panic"),
            }
        };
        pending.iter().map(wait).collect()
    }
}

fn serve(flasher: &mut Flasher, orders: &Receiver<Order<'_>>) {
    loop {
        match orders.recv_timeout(IDLE_POLL) {
            Ok(order) => order(Ok(flasher)),
            // The next order meets any failure again.
            Err(RecvTimeoutError::Timeout) => drop(flasher.listen(IDLE_LISTENING)),
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}
