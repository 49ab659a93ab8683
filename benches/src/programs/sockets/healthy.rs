//! An app at a third of its capacity, from its first moment: searches of 10 ms, some in bursts, beside
//! long polls, event streams and slow downloads.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tower_weir_benches::report::{median, note, percentile, target};

use crate::app;

const RUN: Duration = Duration::from_secs(24);

pub fn run() {
    for (guard, keys) in [
        ("no guard", 1),
        ("tower's stack", 1),
        ("automatic", 1),
        ("automatic", 100),
    ] {
        let server = app::start(guard, "spawn_blocking", 10);
        let clients = Clients {
            server: server.address,
            keys,
            sent: Cell::new(0),
            answered: Cell::new(0),
            refused: Cell::new(0),
            searches: RefCell::default(),
        };
        crate::block_on(async { timeout(RUN, clients.run()).await.ok() });
        let (searches, refused) = (clients.searches.take(), clients.refused.get());
        let (answered, sent) = (clients.answered.get(), clients.sent.get());
        let measured = format!(
            "{refused} refused and {answered} served of {sent}; searches: median {:.0} ms, p99 {:.0} ms, longest {:.0} ms",
            median(searches.clone()),
            percentile(searches.clone(), 0.99),
            percentile(searches, 1.0),
        );
        let name = format!("{guard}, {keys} keys");
        match guard {
            "automatic" => target(
                &name,
                measured,
                "none refused",
                refused == 0 && answered > 0,
            ),
            _ => note(&name, measured),
        }
    }
}

struct Clients {
    server: SocketAddr,
    keys: usize,
    /// Those that are neither answered nor refused are open at the end.
    sent: Cell<usize>,
    answered: Cell<usize>,
    refused: Cell<usize>,
    searches: RefCell<Vec<f64>>,
}

impl Clients {
    async fn run(&self) {
        let (start, mut random) = (Instant::now(), fastrand::Rng::with_seed(1));
        let seconds = RUN.as_secs();
        let steady = (0..45 * seconds).map(|_| (RUN.mul_f64(random.f64()), random.usize(..)));
        let bursts = (0..60 * seconds / 3).map(|n| (Duration::from_secs(n / 60 * 3), 0));
        let searches = steady.chain(bursts).map(async |(at, key)| {
            sleep_until(start + at).await;
            if self.get("/search", key).await.is_some() {
                let took = (start + at).elapsed().as_secs_f64();
                self.searches.borrow_mut().push(1e3 * took);
            }
        });
        let polls = (0..100).map(async |key| {
            while self
                .get(&format!("/poll/{}", 3_000 + 70 * key), key)
                .await
                .is_some()
            {}
        });
        let streams = (0..100).map(|key| self.read_slowly("/events", key));
        let downloads = (0..30).map(|key| self.read_slowly("/download", key));
        tokio::join!(
            join_all(searches),
            join_all(polls),
            join_all(streams.chain(downloads))
        );
    }

    async fn read_slowly(&self, path: &str, key: usize) -> Option<()> {
        let (mut stream, mut buffer) = (self.get(path, key).await?, vec![0; 16 << 10]);
        while stream.read(&mut buffer).await.unwrap() > 0 {
            sleep(Duration::from_millis(100)).await;
        }
        Some(())
    }

    /// Gives the rest of an answer that is a success.
    async fn get(&self, path: &str, key: usize) -> Option<TcpStream> {
        self.sent.set(self.sent.get() + 1);
        let mut stream = TcpStream::connect(self.server).await.unwrap();
        let head = format!(
            "GET {path} HTTP/1.1\r\nhost: app\r\nx-api-key: {}\r\n\r\n",
            key % self.keys
        );
        stream.write_all(head.as_bytes()).await.unwrap();
        let mut status = [0; 12];
        stream.read_exact(&mut status).await.unwrap();
        let is_served = &status == b"HTTP/1.1 200";
        let count = if is_served {
            &self.answered
        } else {
            &self.refused
        };
        count.set(count.get() + 1);
        is_served.then_some(stream)
    }
}
