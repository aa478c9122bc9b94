//! How datagrams are framed inside a block.

/// Appends a datagram behind its length.
pub fn push_datagram(block: &mut Vec<u8>, datagram: &[u8]) {
    block.reserve(2 + datagram.len());
    block.extend_from_slice(&(datagram.len() as u16).to_be_bytes());
    block.extend_from_slice(datagram);
}

/// The datagrams of a block, up to the first that is cut short.
pub fn datagrams(mut block: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = block.split_first_chunk()?;
        let datagram;
        (datagram, block) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
        Some(datagram)
    })
}
