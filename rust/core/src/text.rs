//! Text, in the two encodings in which it reaches a splitter.

use std::borrow::Cow;

use crate::Kernel;

/// One document.
#[derive(Clone, Copy)]
pub enum Text<'a> {
    /// Meant to be UTF-8, but it may be any bytes.
    Utf8(&'a [u8]),
    /// With no lone surrogate. It is far quicker than UTF-8 to make from code points, and to read.
    Utf16(&'a [u16]),
}

impl<'a> Text<'a> {
    /// In its own units.
    pub(crate) fn length(self) -> usize {
        match self {
            Self::Utf8(bytes) => bytes.len(),
            Self::Utf16(units) => units.len(),
        }
    }

    /// With U+FFFD for whatever is not valid.
    pub fn repaired(self) -> Cow<'a, str> {
        match self {
            // The check alone is much faster than the repair.
            Self::Utf8(bytes) => simdutf8::basic::from_utf8(bytes)
                .map_or_else(|_| String::from_utf8_lossy(bytes), Cow::from),
            Self::Utf16(units) => String::from_utf16_lossy(units).into(),
        }
    }
}

/// Whether these bytes are UTF-8.
pub fn is_utf8(bytes: &[u8]) -> bool {
    simdutf8::basic::from_utf8(bytes).is_ok()
}

/// Appends the UTF-16 of code points. One that is no character becomes U+FFFD.
pub fn append_utf16(kernel: Kernel, codes: &[u32], units: &mut Vec<u16>) {
    let is_one_unit = |code: u32| (code < 0xd800) | (0xe000..0x1_0000).contains(&code);
    kernel.vectorise(
        #[inline(always)]
        || {
            for group in codes.chunks(256) {
                if group.iter().fold(true, |all, &code| all & is_one_unit(code)) {
                    units.extend(group.iter().map(|&code| code as u16));
                    continue;
                }
                for &code in group {
                    let character = char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER);
                    units.extend(character.encode_utf16(&mut [0; 2]).iter());
                }
            }
        },
    );
}
