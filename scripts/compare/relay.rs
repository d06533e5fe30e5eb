//! The wire between two hosts: it carries packets both ways between two TUN devices, which are its
//! standard input and output, and delays each. Usage: `relay ROUND_TRIP_MICROSECONDS MEGABITS`.
//!
//! It loses no packet. What is sent faster than the rate queues up, as far as TCP's windows allow.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};

/// More than the 64 KiB that TCP hands a network card at once.
const PACKET_BYTES: usize = 128 << 10;

struct Direction<'a> {
    from: &'a File,
    to: &'a File,
    /// When the last packet will have left its sender.
    busy_until: Instant,
    /// Each packet, and when it arrives.
    on_the_way: VecDeque<(Instant, Vec<u8>)>,
}

impl Direction<'_> {
    fn take(&mut self, space: &mut [u8], delay: Duration, megabits: u64) -> io::Result<()> {
        let len = self.from.read(space)?;
        let sending = Duration::from_nanos(len as u64 * 8000 / megabits);
        self.busy_until = self.busy_until.max(Instant::now()) + sending;
        self.on_the_way.push_back((self.busy_until + delay, space[..len].to_vec()));
        Ok(())
    }

    /// Returns the time until the next arrival.
    fn deliver(&mut self) -> io::Result<Option<Duration>> {
        let now = Instant::now();
        while let Some((at, packet)) = self.on_the_way.front() {
            if *at > now {
                return Ok(Some(at.saturating_duration_since(Instant::now())));
            }
            self.to.write_all(packet)?;
            self.on_the_way.pop_front();
        }
        Ok(None)
    }
}

fn main() -> io::Result<()> {
    let number = |place| {
        let number = std::env::args().nth(place).and_then(|word| word.parse::<u64>().ok());
        number.filter(|&number| number > 0).ok_or(ErrorKind::InvalidInput)
    };
    let (delay, megabits) = (Duration::from_micros(number(1)?) / 2, number(2)?);
    let one = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let other = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let mut directions = [(&one, &other), (&other, &one)].map(|(from, to)| Direction {
        from,
        to,
        busy_until: Instant::now(),
        on_the_way: VecDeque::new(),
    });
    let mut space = vec![0; PACKET_BYTES];
    loop {
        let waits = [directions[0].deliver()?, directions[1].deliver()?];
        let mut devices = [&one, &other].map(|end| PollFd::new(end.as_fd(), PollFlags::POLLIN));
        ppoll(&mut devices, waits.into_iter().flatten().min().map(Into::into), None)?;
        for (direction, device) in directions.iter_mut().zip(devices) {
            if device.any() == Some(true) {
                direction.take(&mut space, delay, megabits)?;
            }
        }
    }
}
