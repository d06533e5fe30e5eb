//! Things that stand between a client and a server, and what a client tells its hook.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ebbcache::TestServer;
use ebbcache::client::Client;

/// Longer than any test runs. A call with this timeout ends only when the test lets it.
pub const AGES: Duration = Duration::from_secs(600);

/// The client, with a hook that notes each failure.
pub fn watched(cache: Client) -> (Client, impl Fn() -> Vec<String>) {
    let failures = Arc::new(Mutex::new(Vec::new()));
    let noted = failures.clone();
    let cache = cache.on_failure(move |failure| noted.lock().unwrap().push(failure.to_string()));
    (cache, move || std::mem::take(&mut *failures.lock().unwrap()))
}

#[derive(Default)]
struct Traffic {
    is_frozen: AtomicBool,
    meta_refusal: Mutex<Option<&'static str>>,
    connections: AtomicUsize,
    requests: Mutex<Vec<u8>>,
}

/// A server behind a relay. Frozen, it takes connections and requests as a stopped process does,
/// and answers when it is thawed.
pub struct Relay {
    pub address: String,
    traffic: Arc<Traffic>,
    pub server: TestServer,
}

impl Relay {
    pub fn start() -> Relay {
        let (server, listener) =
            (TestServer::start().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
        let (address, traffic) =
            (listener.local_addr().unwrap().to_string(), Arc::<Traffic>::default());
        let (target, shared) = (server.address(), traffic.clone());
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                shared.connections.fetch_add(1, SeqCst);
                let shared = shared.clone();
                std::thread::spawn(move || relay(client, target, &shared));
            }
        });
        Relay { address, traffic, server }
    }

    pub fn freeze(&self) {
        self.traffic.is_frozen.store(true, SeqCst);
    }

    pub fn thaw(&self) {
        self.traffic.is_frozen.store(false, SeqCst);
    }

    /// Sends `last_words` for a meta command, and hangs up.
    pub fn refuse_meta(&self, last_words: &'static str) {
        *self.traffic.meta_refusal.lock().unwrap() = Some(last_words);
    }

    pub fn connections(&self) -> usize {
        self.traffic.connections.load(SeqCst)
    }

    /// How many lines that start so have arrived, even while it was frozen.
    pub fn lines(&self, start: &str) -> usize {
        let requests = self.traffic.requests.lock().unwrap();
        String::from_utf8_lossy(&requests).lines().filter(|line| line.starts_with(start)).count()
    }
}

fn relay(mut client: TcpStream, target: SocketAddr, traffic: &Traffic) -> std::io::Result<()> {
    let (mut server, mut bytes) = (TcpStream::connect(target)?, vec![0; 1 << 16]);
    let (mut replies, mut back) = (server.try_clone()?, client.try_clone()?);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let mut bytes = vec![0; 1 << 16];
            while let Ok(len @ 1..) = replies.read(&mut bytes) {
                while traffic.is_frozen.load(SeqCst) {
                    std::thread::sleep(Duration::from_millis(2));
                }
                _ = back.write_all(&bytes[..len]);
            }
        });
        while let Ok(len @ 1..) = client.read(&mut bytes) {
            if let (b'm', Some(refusal)) = (bytes[0], *traffic.meta_refusal.lock().unwrap()) {
                _ = client.write_all(refusal.as_bytes());
                break;
            }
            traffic.requests.lock().unwrap().extend(&bytes[..len]);
            server.write_all(&bytes[..len])?;
        }
        _ = client.shutdown(Shutdown::Both);
        server.shutdown(Shutdown::Both)
    })
}
