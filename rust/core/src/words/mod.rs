//! The words unit: UTF-8 in, one id for each folded word out.
//!
//! It takes two passes, neither of which branches on what kind of character comes next. `folding`
//! writes the folded letters with zeros between the words, and `cutting` gives each word its id.
//! `places` does the same a character at a time, and also says where each word came from.

mod crc;
mod cutting;
mod fold;
mod folding;
mod instructions;
mod places;

use std::ops::Range;

use crate::{Invalid, Kernel, Splitter, utf8};
use fold::Fold;
use folding::Folder;
use instructions::{Instructions, Portable};

/// About so many bytes go through both passes together, and stay in cache between them.
const PIECE: usize = 4096;

/// A splitter.
pub struct Words {
    kernel: Kernel,
    folder: Folder,
}

impl Words {
    /// Takes the fold table's words.
    pub fn new(kernel: Kernel, table: Vec<u32>) -> Result<Self, Invalid> {
        Ok(Self { kernel, folder: Folder::new(Fold::new(table)?) })
    }

    /// Calls `emit` with each word's id and bytes. Whatever is not valid UTF-8 separates.
    pub fn each_word(&self, text: &[u8], emit: impl FnMut(u32, Range<usize>)) {
        places::each_word(&self.folder.fold, text, emit);
    }

    fn split_piece(
        &self,
        cpu: impl Instructions,
        text: &str,
        spare: &mut Vec<u8>,
        ids: &mut Vec<u32>,
    ) {
        let length = self.kernel.vectorise(
            #[inline(always)]
            || self.folder.write(cpu, text, spare),
        );
        self.kernel.vectorise(
            #[inline(always)]
            || cutting::cut(cpu, &spare[..length], ids),
        );
    }
}

impl Splitter for Words {
    fn split(
        &self,
        mut text: &[u8],
        spare: &mut Vec<u8>,
        ids: &mut Vec<u32>,
    ) -> Result<(), Invalid> {
        while !text.is_empty() {
            let ends_word = |&at: &usize| text[at].is_ascii() && !text[at].is_ascii_alphanumeric();
            let piece;
            (piece, text) =
                text.split_at((PIECE..text.len()).find(ends_word).unwrap_or(text.len()));
            let piece = utf8::repaired(piece); // U+FFFD separates words
            #[cfg(target_arch = "x86_64")]
            if let Some(cpu) = instructions::Avx2::of(self.kernel) {
                self.split_piece(cpu, &piece, spare, ids);
                continue;
            }
            self.split_piece(Portable, &piece, spare, ids);
        }
        Ok(())
    }
}
