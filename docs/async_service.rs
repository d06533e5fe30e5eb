//! How async code calls the cache. Run it with `cargo run --example async_service`.
//!
//! The client blocks, so each call goes to tokio's blocking threads, which share one client.

use std::error::Error;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use ebbcache::{TestServer, client::Client};
use tokio::runtime::{Builder, Handle};
use tokio::task::spawn_blocking;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

static QUERIES: AtomicU32 = AtomicU32::new(0);

/// Stands for a query to a database.
async fn load_name(user: u32) -> Result<String> {
    QUERIES.fetch_add(1, Relaxed);
    tokio::time::sleep(Duration::from_millis(50)).await;
    if user == 42 { Ok("Ada".into()) } else { Err("no such user".into()) }
}

/// A read. The computation is async too, so the blocking thread waits for it on the runtime.
async fn name(names: Client, user: u32) -> Result<String> {
    let load = move || Handle::current().block_on(load_name(user));
    spawn_blocking(move || names.try_fetch(user.to_string(), load)).await??
}

/// A write.
async fn forget(names: Client, user: u32) -> Result<bool> {
    Ok(spawn_blocking(move || names.delete(user.to_string())).await??)
}

async fn serve(address: String) -> Result<()> {
    // Build it once, and give each request a clone. This does not block.
    let names = Client::connect(&address)?
        .on_failure(|failure| eprintln!("cache: {failure}"))
        .namespace("name")
        .expiring(Duration::from_secs(600));

    let requests: Vec<_> = (0..8).map(|_| tokio::spawn(name(names.clone(), 42))).collect();
    for request in requests {
        assert_eq!(request.await??, "Ada");
    }
    assert_eq!(QUERIES.load(Relaxed), 1);
    println!("eight requests, one query");

    assert_eq!(name(names.clone(), 7).await.unwrap_err().to_string(), "no such user");
    assert!(forget(names, 42).await?);
    Ok(())
}

fn main() -> Result<()> {
    let server = TestServer::start()?;
    let runtime = Builder::new_current_thread().enable_time().build()?;
    runtime.block_on(serve(format!("memcache://{}", server.address())))
}
