//! Reading the files that people write by hand, with a limit on their size.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

/// Far above any config or scenario, so that another file named by mistake is not read whole.
const MAX_BYTES: u64 = 16 << 20;

pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(io::Error::other(format!("the file is larger than the limit of {} MiB", MAX_BYTES >> 20)));
    }
    Ok(bytes)
}
