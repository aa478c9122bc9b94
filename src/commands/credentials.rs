//! `treecast credentials`

use std::{fs, io::Write, path::PathBuf};

use anyhow::Context;

use crate::{access, terminal};

#[derive(clap::Args)]
pub struct Args {
    /// Where to write ca.pem, cert.pem and key.pem. The last is as secret as the group key
    directory: PathBuf,
    /// The file with the group key
    #[arg(long, env = "TREECAST_KEY_FILE", value_name = "FILE")]
    key_file: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let pem = access::keys(args.key_file.as_deref())?.credentials();
    for (name, text) in [("ca.pem", pem.authorities), ("cert.pem", pem.certificate), ("key.pem", pem.private_key)] {
        let path = args.directory.join(name);
        let write = || -> std::io::Result<()> {
            fs::create_dir_all(&args.directory)?;
            // A temporary file is its owner's alone from the start.
            let mut file = tempfile::NamedTempFile::new_in(&args.directory)?;
            file.write_all(text.as_bytes())?;
            file.persist(&path)?;
            Ok(())
        };
        write().with_context(|| format!("cannot write {}", path.display()))?;
        terminal::print(&format!("{}\n", path.display()))?;
    }
    Ok(())
}
