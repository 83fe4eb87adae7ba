//! Text files as editors and Windows tools save them.

/// Decodes UTF-8, or UTF-16 with a byte-order mark. Bytes that are neither become U+FFFD.
pub fn decode_text(bytes: &[u8]) -> String {
    let utf16 = |units: &[u8], read: fn([u8; 2]) -> u16| {
        let decoded = char::decode_utf16(units.as_chunks().0.iter().map(|pair| read(*pair)));
        decoded.map(|letter| letter.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    };
    match bytes {
        [0xff, 0xfe, units @ ..] => utf16(units, u16::from_le_bytes),
        [0xfe, 0xff, units @ ..] => utf16(units, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, text @ ..] | text => String::from_utf8_lossy(text).into_owned(),
    }
}
