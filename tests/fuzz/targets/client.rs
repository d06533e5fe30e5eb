//! The whole client, against a server that answers every connection with the input.
#![no_main]

use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::UnixListener;
use std::sync::{LazyLock, Mutex};

use ebbcache::client::{Client, Protocol, Remote};

static REPLY: Mutex<Vec<u8>> = Mutex::new(Vec::new());

static SOCKET: LazyLock<String> = LazyLock::new(|| {
    let path = std::env::temp_dir().join(format!("ebbcache-fuzz-{}", std::process::id()));
    let listener = UnixListener::bind(&path).unwrap();
    std::thread::spawn(move || {
        // Kept open for a while, so that the client's request does not fail.
        let mut _last = None;
        for mut stream in listener.incoming().flatten() {
            let _ = stream.write_all(&REPLY.lock().unwrap());
            let _ = stream.shutdown(Shutdown::Write);
            _last = Some(stream);
        }
    });
    path.display().to_string()
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [choice, reply @ ..] = data else { return };
    *REPLY.lock().unwrap() = reply.into();
    let protocol = if choice & 1 == 0 { Protocol::Text } else { Protocol::Binary };
    let remote = Remote::builder().servers(&SOCKET).protocol(protocol).build().unwrap();
    let cache = Client::new(remote);
    match choice >> 1 & 7 {
        0 => drop(cache.get_items::<_, i64>(["a", "b", "a"])),
        1 => drop(cache.split_large_values(true).get::<String>("a")),
        2 => drop(cache.cas("a", "v", 1)),
        3 => drop(cache.incr("a", 1)),
        4 => drop(cache.delete("a")),
        _ => drop(cache.stats()),
    }
});
