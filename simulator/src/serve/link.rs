//! The byte stream to a client. Threads read and write it, so a slow client never holds up the bus.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

/// How soon a thread notices that its link is gone, and how long a client may leave bytes unread.
const TIMEOUT: Duration = Duration::from_millis(200);

/// Pieces in transit. Beyond this the client's writes wait, and bytes for it are dropped.
const BACKLOG: usize = 1024;

pub(super) enum Event {
    /// A client has connected, and this is the way to write to it.
    ClientArrived(SyncSender<Vec<u8>>),
    Bytes(Vec<u8>, Instant),
    ClientLeft,
}

pub(super) struct Link {
    pub(super) address: String,
    pub(super) events: Receiver<Event>,
    listening: Option<SocketAddr>,
    dropped: Arc<AtomicBool>,
}

/// The reading thread's end of a link.
struct Feed {
    events: SyncSender<Event>,
    dropped: Arc<AtomicBool>,
}

impl Link {
    fn new(address: String, listening: Option<SocketAddr>) -> (Self, Feed) {
        let ((sender, events), dropped) = (mpsc::sync_channel(BACKLOG), Arc::default());
        let feed = Feed { events: sender, dropped: Arc::clone(&dropped) };
        (Self { address, events, listening, dropped }, feed)
    }

    #[cfg(all(unix, feature = "pty"))]
    pub(super) fn pty() -> io::Result<Self> {
        use serialport::{SerialPort, TTYPort};

        let (mut master, slave) = TTYPort::pair()?;
        master.set_timeout(TIMEOUT)?;
        // Unlike the originals, clones are not inherited by a child process.
        let (reader, writer) = (master.try_clone_native()?, master.try_clone_native()?);
        let slave = slave.try_clone_native()?;
        let path = slave.name().ok_or_else(|| io::Error::other("the pty has no name"))?;
        let (link, feed) = Self::new(path, None);
        thread::spawn(move || {
            feed.carry(reader, writer);
            // The terminal was kept open until now, because a pty hangs up when its last client closes it.
            drop(slave);
        });
        Ok(link)
    }

    pub(super) fn tcp(port: u16) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
        let address = listener.local_addr()?;
        let (link, feed) = Self::new(address.to_string(), Some(address));
        thread::spawn(move || {
            while !feed.is_dropped() {
                match listener.accept().and_then(|(client, _)| both_ends(client)) {
                    Ok((reader, writer)) => feed.carry(reader, writer),
                    Err(_) => thread::sleep(TIMEOUT),
                }
            }
        });
        Ok(link)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.dropped.store(true, Ordering::Relaxed);
        if let Some(address) = self.listening {
            // This connection only wakes the thread that waits for a client.
            let _ = TcpStream::connect_timeout(&address, TIMEOUT);
        }
    }
}

fn both_ends(client: TcpStream) -> io::Result<(TcpStream, TcpStream)> {
    client.set_nodelay(true)?;
    client.set_read_timeout(Some(TIMEOUT))?;
    client.set_write_timeout(Some(TIMEOUT))?;
    Ok((client.try_clone()?, client))
}

impl Feed {
    fn is_dropped(&self) -> bool {
        self.dropped.load(Ordering::Relaxed)
    }

    /// Returns when the client has left or the link is dropped.
    fn carry(&self, mut reader: impl Read, mut writer: impl Write + Send + 'static) {
        let (to_client, outgoing) = mpsc::sync_channel::<Vec<u8>>(BACKLOG);
        thread::spawn(move || {
            for bytes in &outgoing {
                if writer.write_all(&bytes).is_err() {
                    // Nobody is reading, and an adapter has little memory.
                    outgoing.try_iter().for_each(drop);
                }
            }
        });
        self.report(Event::ClientArrived(to_client));
        let mut buffer = [0; 1024];
        while !self.is_dropped() {
            match reader.read(&mut buffer).map_err(|error| error.kind()) {
                Ok(length @ 1..) => {
                    self.report(Event::Bytes(buffer[..length].to_vec(), Instant::now()))
                }
                Err(ErrorKind::TimedOut | ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Ok(0) | Err(_) => break,
            }
        }
        self.report(Event::ClientLeft);
    }

    fn report(&self, event: Event) {
        // It fails only once the link is dropped, which ends this thread.
        let _ = self.events.send(event);
    }
}
