//! Gives an accepted connection the transport that its listener calls for.

use std::io;
use std::rc::Rc;

use mio::{Registry, Token};

use super::listener::Listener;
use super::socket::Socket;
#[cfg(feature = "tls")]
use super::tls;
use super::windows;
use crate::config::Config;

/// Makes sockets of accepted connections.
pub struct Acceptor {
    #[cfg(feature = "tls")]
    tls: Option<tls::Context>,
    narrows_windows: bool,
}

impl Acceptor {
    pub fn new(config: &Config) -> Result<Acceptor, String> {
        Ok(Acceptor {
            #[cfg(feature = "tls")]
            tls: config.tls.as_ref().map(tls::Context::load).transpose()?,
            narrows_windows: config.budgets.narrows_windows,
        })
    }

    /// Before it listens.
    pub fn prepare(&mut self, listener: &Listener) {
        if self.narrows_windows && listener.address.is_some() {
            self.narrows_windows = windows::narrow_listener(&listener.socket);
        } else if listener.address.is_some() && windows::is_narrow(&listener.socket) {
            windows::widen_listener(&listener.socket);
        }
    }

    /// Reads the certificate files again, for new connections.
    pub fn refresher(&self) -> Box<dyn Fn() -> Result<(), String>> {
        #[cfg(feature = "tls")]
        if let Some(context) = self.tls.clone() {
            return Box::new(move || context.reload());
        }
        Box::new(|| Ok(()))
    }

    pub fn adopt(
        &self,
        socket: socket2::Socket,
        listener: &Listener,
        registry: &Rc<Registry>,
        token: Token,
    ) -> io::Result<Socket> {
        let mut socket = Socket::new(socket, listener.address.is_some(), registry, token)?;
        if self.narrows_windows {
            socket.narrow_window();
        }
        #[cfg(feature = "tls")]
        if let Some(context) = self.tls.as_ref().filter(|_| listener.uses_tls) {
            return Ok(socket.with_tls(context.accept(listener.client_certificates)?));
        }
        Ok(socket)
    }
}
