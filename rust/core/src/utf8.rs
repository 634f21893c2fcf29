//! Making and checking UTF-8 in bulk.

use std::borrow::Cow;

use crate::Kernel;

/// So few that any of them starts within 256 bytes.
const GROUP: usize = 64;
const SURROGATES: std::ops::Range<u32> = 0xd800..0xe000;

/// Whether these bytes are UTF-8.
pub fn is_valid(text: &[u8]) -> bool {
    simdutf8::basic::from_utf8(text).is_ok()
}

/// The text, with U+FFFD for whatever is not UTF-8.
pub fn repaired(text: &[u8]) -> Cow<'_, str> {
    // The check alone is much faster than the repair.
    simdutf8::basic::from_utf8(text).map_or_else(|_| String::from_utf8_lossy(text), Cow::from)
}

/// Appends the UTF-8 of code points up to U+10FFFF. A surrogate becomes U+FFFD.
///
/// Python's own encoder branches on each one, and takes over twice as long.
pub fn encode(kernel: Kernel, codes: &[u32], utf8: &mut Vec<u8>) {
    kernel.vectorise(
        #[inline(always)]
        || {
            let (mut words, mut lengths) = ([0; GROUP], [0; GROUP]);
            let mut bytes = [0; 4 * GROUP + 4];
            for group in codes.chunks(GROUP) {
                if group.iter().fold(0, |all, code| all | code) < 0x80 {
                    bytes.iter_mut().zip(group).for_each(|(byte, &code)| *byte = code as u8);
                    utf8.extend_from_slice(&bytes[..group.len()]);
                    continue;
                }
                for ((word, length), &code) in words.iter_mut().zip(&mut lengths).zip(group) {
                    (*word, *length) = encoded(code);
                }
                let mut end = 0;
                for (word, length) in words.iter().zip(&lengths[..group.len()]) {
                    bytes[end as usize % 256..][..4].copy_from_slice(&word.to_le_bytes());
                    end += length;
                }
                utf8.extend_from_slice(&bytes[..end as usize]);
            }
        },
    );
}

/// The bytes, the first lowest, and their number. With no branch, it vectorises.
#[inline(always)]
fn encoded(code: u32) -> (u32, u32) {
    let code = if SURROGATES.contains(&code) { char::REPLACEMENT_CHARACTER.into() } else { code };
    let sixes = code >> 18 | (code >> 12 & 63) << 8 | (code >> 6 & 63) << 16 | (code & 63) << 24;
    let short = if code < 0x80 { code } else { sixes >> 16 | 0x80c0 };
    let long = if code < 0x1_0000 { sixes >> 8 | 0x80_80e0 } else { sixes | 0x8080_80f0 };
    let length =
        1 + u32::from(code >= 0x80) + u32::from(code >= 0x800) + u32::from(code >= 0x1_0000);
    (if code < 0x800 { short } else { long }, length)
}
