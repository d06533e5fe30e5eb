//! Keys as they stand in the name of a stat.

use std::fmt::{self, Display};

use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

/// Besides these, every byte beyond ASCII is encoded.
const ENCODED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// One printable word, which percent-decoding turns back into the key.
pub struct Escaped<'a>(pub &'a [u8]);

impl Display for Escaped<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        percent_encode(self.0, ENCODED).fmt(out)
    }
}
