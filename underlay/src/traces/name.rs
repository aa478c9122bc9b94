//! What a trace calls a machine.

use std::net::IpAddr;

/// The longest name in the DNS.
const MAX_NAME_BYTES: usize = 253;

/// An address in its usual spelling, or a host name in lower case.
pub fn name(word: &str) -> Option<String> {
    match address(word) {
        Some(address) => Some(address.to_string()),
        None => host_name(word).map(str::to_ascii_lowercase),
    }
}

/// The same, but a host name keeps its letter case, as it will stand for the host that made a trace.
pub fn source_name(word: &str) -> Option<String> {
    host_name(word).map(str::to_owned).or_else(|| name(word))
}

/// It may name its interface, as in `fe80::1%eth0`.
pub fn address(word: &str) -> Option<IpAddr> {
    let without_interface = word.split('%').next()?;
    without_interface.parse::<IpAddr>().ok().map(|address| address.to_canonical())
}

fn host_name(word: &str) -> Option<&str> {
    let fits = |letter: char| letter.is_ascii_alphanumeric() || matches!(letter, '.' | '-' | '_');
    let has_letter = word.contains(|letter: char| letter.is_ascii_alphabetic());
    (word.len() <= MAX_NAME_BYTES && word.chars().all(fits) && has_letter).then(|| word.trim_end_matches('.'))
}

/// A word without the brackets and the punctuation around it.
pub fn bare(word: &str) -> &str {
    word.trim_end_matches([',', ';']).trim_matches(['(', ')', '[', ']'])
}

/// The names in `name`, `address` or `name (address)`, the address last. One whose bracket is cut off is left out.
pub fn names(text: &str) -> Vec<String> {
    let is_whole = |word: &&str| word.starts_with(['(', '[']) == word.ends_with([')', ']']);
    let mut names: Vec<_> = text.split_whitespace().filter(is_whole).filter_map(|word| name(bare(word))).collect();
    names.dedup();
    names
}
