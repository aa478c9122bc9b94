//! A source's signature on each page of a file's manifest, which covers all the chunks that the page lists.

use std::sync::LazyLock;

use bytes::Bytes;
use ed25519_dalek::{Signature, Signer as _, Verifier as _, VerifyingKey};
use treecast_proto::SignedPage;
use treecast_swarm::Page;

use super::Signer;

impl Signer {
    pub fn sign_page(&self, body: Bytes) -> SignedPage {
        let signature = Bytes::copy_from_slice(&self.key.sign(&digest(&body)).to_bytes());
        SignedPage { body, signer: self.public(), signature }
    }
}

/// The page, if it is well formed and signed by its own `signer`.
pub fn open_page(signed: SignedPage) -> Option<Page> {
    let key = VerifyingKey::try_from(&signed.signer[..]).ok()?;
    let signature = Signature::from_slice(&signed.signature).ok()?;
    key.verify(&digest(&signed.body), &signature).ok()?;
    // A page is kept for as long as its file, and must not hold on to the buffer that it came in.
    let copy = |bytes: &Bytes| Bytes::copy_from_slice(bytes);
    let kept =
        SignedPage { body: copy(&signed.body), signer: copy(&signed.signer), signature: copy(&signed.signature) };
    Page::open(kept).ok()
}

fn digest(body: &[u8]) -> [u8; 32] {
    static DOMAIN: LazyLock<[u8; 32]> = LazyLock::new(|| blake3::derive_key("treecast 2 page", &[]));
    blake3::keyed_hash(&DOMAIN, body).into()
}

#[cfg(test)]
mod tests {
    use treecast_swarm::{ChunkHash, Listing, Manifest, PageWriter};

    use super::*;

    #[test]
    fn a_change_to_any_byte_of_a_page_is_caught() {
        let mut writer = PageWriter::after(crate::new_session(), &Manifest::default());
        writer.push(
            Listing { hash: ChunkHash::of(b"a"), length: 1, stamp_us: 0, entry: true, tables: Bytes::new() },
            None,
        );
        let signed = writer.close(|body| Signer::new(&[1; 32]).sign_page(body)).unwrap().signed().clone();
        assert!(open_page(signed.clone()).is_some());
        assert!(open_page(SignedPage { signer: Signer::new(&[2; 32]).public(), ..signed.clone() }).is_none());
        for position in 0..signed.body.len() {
            let mut body = signed.body.to_vec();
            body[position] ^= 1;
            assert!(open_page(SignedPage { body: body.into(), ..signed.clone() }).is_none());
        }
    }
}
