//! The two sides of a handshake.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Server,
    Client,
}

impl Role {
    pub(super) fn name(self) -> &'static str {
        if self == Role::Server { "server" } else { "client" }
    }

    /// What a certificate for this role needs.
    pub(super) fn extension(self) -> &'static str {
        match self {
            Role::Server => "subjectAltName=DNS:HOST",
            Role::Client => "extendedKeyUsage=clientAuth",
        }
    }
}
