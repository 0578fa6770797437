//! A thread for each bus, which keeps it open for the whole job and does what it is handed.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::Scope;
use std::time::Duration;

use elmbflash_flasher::bus::BusError;
use elmbflash_flasher::{Cause, Error, Flasher};

use crate::{BusAddress, Site};

/// An idle bus is read this often, so that its adapter's buffers stay empty.
const IDLE_POLL: Duration = Duration::from_millis(100);
const IDLE_LISTENING: Duration = Duration::from_millis(1);

type Order<'env> = Box<dyn FnOnce(Result<&mut Flasher, BusError>) + Send + 'env>;

/// The threads end when this is dropped.
pub(crate) struct Crew<'env>(Vec<Sender<Order<'env>>>);

impl<'env> Crew<'env> {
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
        let hand_out = |(bus, work): (usize, W)| {
            let (sender, result) = mpsc::channel();
            let order: Order = Box::new(move |flasher| {
                let _ = sender.send(flasher.map_err(|it| Cause::Bus(it).into()).and_then(work));
            });
            self.0[bus].send(order).expect("a bus's thread does not panic");
            result
        };
        let pending: Vec<_> = work.into_iter().map(hand_out).collect();
        pending.iter().map(|it| it.recv().expect("a bus's thread does not panic")).collect()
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
