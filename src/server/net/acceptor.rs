//! Gives an accepted connection the transport that its listener calls for.

use std::io;
use std::rc::Rc;

use mio::{Registry, Token};

use super::listener::Listener;
use super::socket::Socket;
#[cfg(feature = "tls")]
use super::tls;
use crate::config::Config;

/// Makes sockets of accepted connections.
pub struct Acceptor {
    #[cfg(feature = "tls")]
    tls: Option<tls::Context>,
}

impl Acceptor {
    #[cfg_attr(not(feature = "tls"), expect(unused_variables))]
    pub fn new(config: &Config) -> Result<Acceptor, String> {
        Ok(Acceptor {
            #[cfg(feature = "tls")]
            tls: config.tls.as_ref().map(tls::Context::load).transpose()?,
        })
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
        let socket = Socket::new(socket, listener, registry, token)?;
        #[cfg(feature = "tls")]
        if let Some(context) = self.tls.as_ref().filter(|_| listener.uses_tls) {
            return Ok(socket.with_tls(context.accept(listener.client_certificates)?));
        }
        Ok(socket)
    }
}
