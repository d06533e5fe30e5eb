//! Gives an accepted connection the transport that its listener calls for.

use std::io;
use std::rc::Rc;

use mio::{Registry, Token};

use super::listener::Listener;
use super::socket::Socket;
#[cfg(feature = "tls")]
use super::tls;
use super::windows::Windows;
use crate::config::Config;

/// Makes sockets of accepted connections.
pub struct Acceptor {
    #[cfg(feature = "tls")]
    tls: Option<tls::Context>,
    windows: Option<Rc<Windows>>,
}

impl Acceptor {
    pub fn new(config: &Config) -> Result<Acceptor, String> {
        Ok(Acceptor {
            #[cfg(feature = "tls")]
            tls: config.tls.as_ref().map(tls::Context::load).transpose()?,
            windows: config
                .window_budget_bytes
                .map(|bytes| Windows::new(bytes, config.max_connections)),
        })
    }

    /// Before it listens.
    pub fn prepare(&self, listener: &Listener) {
        if let Some(windows) = self.windows_for(listener) {
            windows.narrow(&listener.socket);
        }
    }

    /// What waits in a Unix socket is charged to its sender.
    fn windows_for(&self, listener: &Listener) -> Option<&Rc<Windows>> {
        self.windows.as_ref().filter(|_| listener.address.is_some())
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
        let window = self.windows_for(listener).map(|windows| windows.open(&socket));
        let socket = Socket::new(socket, window, listener, registry, token)?;
        #[cfg(feature = "tls")]
        if let Some(context) = self.tls.as_ref().filter(|_| listener.uses_tls) {
            return Ok(socket.with_tls(context.accept(listener.client_certificates)?));
        }
        Ok(socket)
    }
}
