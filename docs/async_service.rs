//! How async code calls the cache. Run it with `cargo run --example async_service`.
//!
//! The client blocks, so each call goes to one of tokio's blocking threads. A `fetch` keeps its
//! thread until the value is there, and tokio has only 512. So the requests for one key share one
//! `fetch`, or a crowd at a cold key would leave no thread for any other key.

use std::collections::HashMap;
use std::error::Error;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ebbcache::{TestServer, client::Client};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{RwLock, watch};
use tokio::task::spawn_blocking;

type Failure = Box<dyn Error + Send + Sync>;
type Result<T> = std::result::Result<T, Failure>;
/// Many requests get a copy, so its error is shared.
type Answer = std::result::Result<String, Arc<dyn Error + Send + Sync>>;

static QUERIES: AtomicU32 = AtomicU32::new(0);
/// Queries wait while `serve` holds this.
static DATABASE: RwLock<()> = RwLock::const_new(());

/// Stands for a query to a database.
async fn load_name(user: u32) -> Result<String> {
    QUERIES.fetch_add(1, Relaxed);
    let _connection = DATABASE.read().await;
    if user == 42 { Ok("Ada".into()) } else { Err("no such user".into()) }
}

/// Build it once, and give each request a clone.
#[derive(Clone)]
struct Names {
    cache: Client,
    /// The fetches that are running, by user.
    fetches: Arc<Mutex<HashMap<u32, watch::Sender<Option<Answer>>>>>,
}

impl Names {
    /// A read. It waits on the runtime, and takes no thread.
    async fn get(self, user: u32) -> Result<String> {
        let mut answer = {
            let mut fetches = self.fetches.lock().unwrap();
            fetches.entry(user).or_insert_with(|| self.start_fetch(user)).subscribe()
        };
        let answer = answer.wait_for(Option::is_some).await?.clone();
        Ok(answer.expect("it was waited for")?)
    }

    /// In a task of its own, so that it goes on if the request that started it is cancelled.
    fn start_fetch(&self, user: u32) -> watch::Sender<Option<Answer>> {
        let sender = watch::Sender::new(None);
        let (names, own) = (self.clone(), sender.clone());
        tokio::spawn(async move {
            let answer = fetch(names.cache, user).await.map_err(Arc::from);
            let mut fetches = names.fetches.lock().unwrap();
            if fetches.get(&user).is_some_and(|listed| listed.same_channel(&own)) {
                fetches.remove(&user);
            }
            own.send_replace(Some(answer));
        });
        sender
    }

    /// A write. Later reads must not join a fetch that began before it.
    async fn forget(self, user: u32) -> Result<bool> {
        let delete = move || {
            let was_there = self.cache.delete(user.to_string());
            self.fetches.lock().unwrap().remove(&user);
            was_there
        };
        Ok(spawn_blocking(delete).await??)
    }
}

/// The query is async too, so the blocking thread waits for it on the runtime.
async fn fetch(cache: Client, user: u32) -> Result<String> {
    let load = move || Handle::current().block_on(load_name(user));
    spawn_blocking(move || cache.try_fetch(user.to_string(), load)).await??
}

async fn serve(names: Names) -> Result<()> {
    let slow_database = DATABASE.write().await;
    let crowd: Vec<_> = (0..600).map(|_| tokio::spawn(names.clone().get(42))).collect();
    // The task starts after all of the crowd.
    assert_eq!(tokio::spawn(names.clone().get(1)).await??, "Grace");
    println!("a hit is served while 600 requests wait for another key");

    drop(slow_database);
    for request in crowd {
        assert_eq!(request.await??, "Ada");
    }
    assert_eq!(QUERIES.load(Relaxed), 1);
    println!("600 requests, one query");

    assert_eq!(names.clone().get(7).await.unwrap_err().to_string(), "no such user");
    assert!(names.forget(42).await?);
    Ok(())
}

fn main() -> Result<()> {
    let server = TestServer::start()?;
    let cache = Client::connect(&server.address().to_string())?
        .on_failure(|failure| eprintln!("cache: {failure}"))
        .namespace("name")
        .expiring(Duration::from_secs(600));
    cache.set("1", "Grace")?;

    let service = serve(Names { cache, fetches: Arc::default() });
    let runtime = Builder::new_current_thread().enable_time().build()?;
    runtime.block_on(async { tokio::time::timeout(Duration::from_secs(120), service).await? })
}
