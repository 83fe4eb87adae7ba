//! The token of a sweep's results. It is kept in a file, so that a widened sweep has the same one.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use covey_proto::transport::Token;

use crate::failure::Failure;
use crate::run_options::decode_text;

const TOKEN_FILE: &str = "token";

pub fn read_or_make(folder: &Path) -> Result<String, Failure> {
    let path = folder.join(TOKEN_FILE);
    let bytes = fs::create_dir_all(folder).and_then(|()| make_if_missing(&path)).and_then(|()| fs::read(&path));
    let bytes = bytes.map_err(|error| Failure::other(format!("cannot keep the sweep's token in {path:?}: {error}")))?;
    let text = decode_text(&bytes).unwrap_or_default();
    Token::new(&text).map_err(|error| Failure::usage(format!("{path:?}: {error}")))?;
    Ok(text.trim().to_owned())
}

fn make_if_missing(path: &Path) -> io::Result<()> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    match options.write(true).create_new(true).open(path) {
        // `rand::random` draws from a cryptographic generator that the system seeds.
        Ok(mut file) => writeln!(file, "{:032x}", rand::random::<u128>()),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        Err(error) => Err(error),
    }
}
