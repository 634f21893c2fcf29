//! Words with the bytes that they came from, by the plain reading of the fold table.

use std::ops::Range;

use super::crc::Crc;
use super::fold::{Fold, Folded};

/// Calls `emit` with each word's id and bytes. Whatever is not valid UTF-8 separates.
pub fn each_word(fold: &Fold, text: &[u8], mut emit: impl FnMut(u32, Range<usize>)) {
    let mut origin = 0;
    for chunk in text.utf8_chunks() {
        let valid = chunk.valid();
        // The open word, and where it starts.
        let (mut word, mut start) = (None::<Crc>, origin);
        for (at, character) in valid.char_indices() {
            let bytes = origin + at..origin + at + character.len_utf8();
            fold.apply(character, |folded| {
                if let Folded::Letter(letter) = folded {
                    word = Some(word.unwrap_or(Crc::EMPTY).with(letter));
                    return;
                }
                if let Some(crc) = word.take() {
                    // One character can hold a word and its separator, as in a bracketed digit.
                    let end = if start == bytes.start { bytes.end } else { bytes.start };
                    emit(crc.id(), start..end);
                    start = bytes.start;
                }
                if let Folded::Solo(solo) = folded {
                    emit(Crc::EMPTY.with(solo).id(), bytes.clone());
                }
            });
            if word.is_none() {
                start = bytes.end;
            }
        }
        if let Some(crc) = word {
            emit(crc.id(), start..origin + valid.len());
        }
        origin += valid.len() + chunk.invalid().len();
    }
}
