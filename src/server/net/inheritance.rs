//! The sockets and the lock that a running server offers its successor.
//!
//! The running server still uses them, so taking one changes nothing about it.

use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use socket2::{SockAddr, Socket, Type};

/// Each has its number in the format.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// TCP, Unix or UDP.
    Cache = 1,
    Metrics = 2,
    /// The same, for sockets that came from systemd.
    PassedCache = 3,
    PassedMetrics = 4,
    Handover = 5,
    SnapshotLock = 6,
}

#[derive(Default)]
pub struct Inheritance {
    offered: Vec<(Role, Socket)>,
    /// Those that were told to share their port.
    sharing: Vec<Socket>,
}

impl Inheritance {
    /// None if the roles are not those of the descriptors.
    pub fn new(roles: &[u8], descriptors: Vec<OwnedFd>) -> Option<Inheritance> {
        use Role::*;
        let all = [Cache, Metrics, PassedCache, PassedMetrics, Handover, SnapshotLock];
        let role = |&number: &u8| all.into_iter().find(|&role| role as u8 == number);
        let roles = roles.iter().map(role).collect::<Option<Vec<_>>>()?;
        let sharing = Vec::new();
        (roles.len() == descriptors.len()).then(|| Inheritance {
            offered: roles.into_iter().zip(descriptors.into_iter().map(Socket::from)).collect(),
            sharing,
        })
    }

    /// Those that came from systemd, each with its `FileDescriptorName`.
    pub fn take_passed(&mut self) -> Vec<(Socket, String)> {
        let is_passed =
            |it: &mut (Role, _)| matches!(it.0, Role::PassedCache | Role::PassedMetrics);
        let name = |role| if role == Role::PassedMetrics { "metrics" } else { "" }.into();
        self.offered.extract_if(.., is_passed).map(|(role, socket)| (socket, name(role))).collect()
    }

    pub fn take_role(&mut self, wanted: Role) -> Option<Socket> {
        self.take(|role, _| role == wanted)
    }

    pub fn take_snapshot_lock(&mut self) -> Option<File> {
        self.take_role(Role::SnapshotLock).map(|lock| OwnedFd::from(lock).into())
    }

    /// Port 0 stands for the one that the predecessor has in that role.
    pub fn take_ip(&mut self, wanted: SocketAddr, kind: Type, role: Role) -> Option<Socket> {
        self.take(|its_role, socket| {
            address_of(socket, kind).is_some_and(|address| {
                address == wanted
                    || (wanted.port(), wanted.ip(), role) == (0, address.ip(), its_role)
            })
        })
    }

    /// One at a single address of a wildcard, with that address.
    pub fn take_covered_by(
        &mut self,
        wildcard: SocketAddr,
        kind: Type,
    ) -> Option<(Socket, SocketAddr)> {
        let covered = |socket: &Socket| address_of(socket, kind).filter(|&it| covers(wildcard, it));
        let socket = self.take(|_, socket| covered(socket).is_some())?;
        covered(&socket).map(|address| (socket, address))
    }

    pub fn take_unix(&mut self, path: &Path) -> Option<Socket> {
        let wanted = path.canonicalize().ok()?;
        let is_there = |path: PathBuf| path.canonicalize().is_ok_and(|path| path == wanted);
        self.take(|role, socket| role == Role::Cache && path_of(socket).is_some_and(is_there))
    }

    /// Lets a new socket bind beside the predecessor's on that port, as when `-l` changes from one
    /// address to all. False if it has none there.
    pub fn share_port(&mut self, port: u16, kind: Type) -> io::Result<bool> {
        let before = self.sharing.len();
        for (_, socket) in &self.offered {
            if address_of(socket, kind).is_some_and(|address| address.port() == port) {
                self.sharing.push(socket.try_clone()?);
                socket.set_reuse_port(true)?;
            }
        }
        Ok(self.sharing.len() > before)
    }

    /// Closes those that were not taken. Returns their files, to be removed after the handover.
    pub fn decline_the_rest(self, own_path: Option<&Path>) -> Vec<PathBuf> {
        let unix = self.offered.iter().filter(|(role, _)| *role == Role::Cache);
        // A relative path was meant from another folder, and the socket there may be a new one.
        let is_left = |path: &PathBuf| path.is_absolute() && Some(path.as_path()) != own_path;
        unix.filter_map(|(_, socket)| path_of(socket)).filter(is_left).collect()
    }

    fn take(&mut self, is_wanted: impl Fn(Role, &Socket) -> bool) -> Option<Socket> {
        let position = self.offered.iter().position(|(role, socket)| is_wanted(*role, socket))?;
        Some(self.offered.remove(position).1)
    }
}

impl Drop for Inheritance {
    fn drop(&mut self) {
        self.sharing.iter().for_each(|socket| _ = socket.set_reuse_port(false));
    }
}

/// Whether a socket at `outer` takes all the clients that one at `inner` would.
pub fn covers(outer: SocketAddr, inner: SocketAddr) -> bool {
    let is_alike = (outer.port(), outer.is_ipv4()) == (inner.port(), inner.is_ipv4());
    outer == inner || is_alike && outer.ip().is_unspecified()
}

fn address_of(socket: &Socket, kind: Type) -> Option<SocketAddr> {
    socket.local_addr().ok().filter(|_| socket.r#type().is_ok_and(|it| it == kind))?.as_socket()
}

fn path_of(socket: &Socket) -> Option<PathBuf> {
    socket.local_addr().ok().as_ref().and_then(SockAddr::as_pathname).map(PathBuf::from)
}
