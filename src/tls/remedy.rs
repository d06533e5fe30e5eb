//! The commands that messages suggest.

use std::path::Path;

pub const NEW_KEY: &str =
    "openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out new.key";

/// A path as one word of a shell command.
pub fn word(path: &Path) -> String {
    let path = path.to_string_lossy().replace(char::is_control, "?");
    if path.chars().all(|letter| letter.is_alphanumeric() || "/._-+".contains(letter)) {
        return path;
    }
    format!("'{}'", path.replace('\'', r"'\''"))
}

/// Has an authority sign a version 3 certificate for a key, with this extension.
pub fn reissue(key: &str, extension: &str) -> String {
    format!(
        "openssl req -x509 -key {key} -subj /CN=NAME -CA ca.crt -CAkey ca.key -days 365 \
         -addext basicConstraints=CA:FALSE -addext {extension} -out new.crt"
    )
}
