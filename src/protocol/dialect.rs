//! The protocols that a listener can speak.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// Text or binary, by the connection's first byte.
    Auto,
    /// The classic and the meta commands.
    Text,
    Binary,
    /// Text without byte counts.
    Line,
    /// Text without flags and exptimes.
    Lite,
}

impl Protocol {
    pub fn from_name(name: &str) -> Option<Protocol> {
        Some(match name {
            "auto" | "negotiating" => Protocol::Auto,
            "ascii" => Protocol::Text,
            "binary" => Protocol::Binary,
            "line" => Protocol::Line,
            "lite" => Protocol::Lite,
            _ => return None,
        })
    }

    /// As `stats settings` shows it.
    pub fn name(self) -> &'static str {
        match self {
            Protocol::Auto => "auto-negotiate",
            Protocol::Text => "ascii",
            Protocol::Binary => "binary",
            Protocol::Line => "line",
            Protocol::Lite => "lite",
        }
    }
}
