//! Reading an input whole, with a limit on its size.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

/// Far above any config or scenario, so that another file named by mistake is not read whole.
const SMALL_FILE_BYTES: usize = 16 << 20;

/// For the files that people write by hand.
pub fn read_small_file(path: &Path) -> io::Result<Vec<u8>> {
    read(File::open(path)?, SMALL_FILE_BYTES)
}

/// Reads one byte past the limit, which is enough to refuse an endless input.
pub fn read(input: impl Read, max_bytes: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(max_bytes as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > max_bytes {
        return Err(io::Error::other(format!("the file is larger than the limit of {} MiB", max_bytes >> 20)));
    }
    Ok(bytes)
}
