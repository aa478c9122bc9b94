//! Text as editors, shells and spreadsheets save it.

/// Why bytes are not text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: the text is not valid {encoding}; save the file as UTF-8")]
pub struct DecodeError {
    /// Where decoding stopped, from 1.
    pub line: usize,
    /// The encoding that the file seemed to have.
    pub encoding: &'static str,
}

/// Decodes UTF-8, UTF-16 or UTF-32, drops byte-order marks, and turns every line ending into `\n`.
///
/// Legacy code pages cannot be told apart, so they are refused and not guessed.
pub fn decode(bytes: &[u8]) -> Result<String, DecodeError> {
    // Without a mark, the zero bytes of a first character in ASCII give a wide encoding away.
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = 1 + bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            DecodeError { line, encoding: "UTF-8" }
        }),
    }?;
    // DOS tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.to_owned() })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, DecodeError> {
    let (units, rest) = bytes.as_chunks();
    collect(char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), rest, "UTF-16")
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, DecodeError> {
    let (units, rest) = bytes.as_chunks();
    collect(units.iter().copied().map(unit).map(char::from_u32), rest, "UTF-32")
}

fn collect(
    chars: impl Iterator<Item = Option<char>>,
    rest: &[u8],
    encoding: &'static str,
) -> Result<String, DecodeError> {
    let mut text = String::new();
    for char in chars.chain(rest.first().map(|_| None)) {
        text.push(char.ok_or_else(|| DecodeError { line: 1 + text.matches('\n').count(), encoding })?);
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_reads_alike() {
        for saved in ["é\r\nb\r", "\u{feff}é\nb\n"].map(|text| text.replace('é', "aé")) {
            let encodings: [Vec<u8>; 5] = [
                saved.clone().into_bytes(),
                saved.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                saved.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                saved.chars().flat_map(|char| u32::from(char).to_le_bytes()).collect(),
                saved.chars().flat_map(|char| u32::from(char).to_be_bytes()).collect(),
            ];
            for bytes in encodings {
                assert_eq!(decode(&bytes).as_deref(), Ok("aé\nb\n"), "{bytes:?}");
            }
        }
    }

    #[test]
    fn a_code_page_or_a_cut_file_is_refused_with_its_line() {
        assert_eq!(decode(b"a\nZ\xfcrich"), Err(DecodeError { line: 2, encoding: "UTF-8" }));
        assert_eq!(decode(b"\xff\xfea\0b"), Err(DecodeError { line: 1, encoding: "UTF-16" }));
    }
}
