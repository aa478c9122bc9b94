//! Paths in settings, where no shell has expanded a `~`.

use std::path::{Path, PathBuf};

use crate::exit::BadInput;

/// `~` is the home folder. Any other relative path starts from `base`.
///
/// Release 0.1 took `~` for a folder's name. A path that is in use under such a folder stays there.
pub fn resolve(path: &Path, base: &Path) -> Result<PathBuf, BadInput> {
    let literal = base.join(path);
    let mut parts = path.components();
    let first = parts.next().map(|part| part.as_os_str().to_string_lossy()).unwrap_or_default();
    let rest = parts.as_path();
    let names_a_home = first == "~" || first.starts_with('~') && !rest.as_os_str().is_empty();
    if !names_a_home {
        return Ok(literal);
    }
    if literal.exists() {
        eprintln!("warning: {} exists, so it is used, and its ~ is not the home folder", literal.display());
        return Ok(literal);
    }
    let refuse = |reason: &str| BadInput(format!("cannot expand {}: {reason}; give the whole path", path.display()));
    if first != "~" {
        return Err(refuse("only ~ alone stands for a home folder"));
    }
    let home = std::env::home_dir().filter(|home| home.is_absolute());
    Ok(home.ok_or_else(|| refuse("HOME is not set"))?.join(rest))
}
