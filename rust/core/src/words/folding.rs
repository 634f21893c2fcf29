//! The first pass: a text's folded letters in UTF-8, with zeros between its words.

use std::array::from_fn;

use super::cutting::FRONT;
use super::fold::{Fold, Folded, MOST_PARTS};
use super::instructions::{CHUNK, Chunk, Instructions};

/// The most bytes that one character becomes: each part a word of four bytes, between zeros.
const MOST_BYTES: usize = MOST_PARTS * 6;
/// Room for whatever one chunk becomes, and for the zeros after the last.
const ROOM: usize = CHUNK * MOST_BYTES + 2 * CHUNK;
/// A chunk, and the next two bytes, with which its last character may end.
type Window = [u8; CHUNK + 2];

/// What a character becomes: up to fifteen bytes, and then their number.
#[derive(Clone, Copy)]
#[repr(align(16))]
struct Spelling([u8; 16]);

/// In place of a spelling's length, for one that is not tabulated.
const UNKNOWN: u8 = u8::MAX;
/// Stands for every character of four bytes. It is a surrogate, so it has no spelling.
const BEYOND: u16 = 0xd800;

pub struct Folder {
    pub fold: Fold,
    spellings: Box<[Spelling; 1 << 16]>,
}

impl Folder {
    pub fn new(fold: Fold) -> Self {
        let mut spelt = [0; MOST_BYTES];
        let spelling = |code| {
            let length = char::from_u32(code).map(|character| spell(&fold, character, &mut spelt));
            let mut bytes: [u8; 16] = from_fn(|at| spelt[at]);
            bytes[15] = length.filter(|&length| length < 16).map_or(UNKNOWN, |length| length as u8);
            Spelling(bytes)
        };
        let spellings: Vec<_> = (0..1 << 16).map(spelling).collect();
        Self { fold, spellings: spellings.try_into().ok().expect("there is one for each code") }
    }

    /// Writes [`FRONT`] zeros, the letters, and zeros to the end of a chunk. Returns the length.
    #[inline(always)]
    pub fn write(&self, cpu: impl Instructions, text: &str, letters: &mut Vec<u8>) -> usize {
        let mut length = FRONT;
        let mut padded: Window;
        for start in (0..text.len()).step_by(CHUNK) {
            let rest = &text.as_bytes()[start..];
            let window: &Window = match rest.first_chunk() {
                Some(window) => window,
                None => {
                    padded = [0; _];
                    padded[..rest.len()].copy_from_slice(rest);
                    &padded
                }
            };
            if letters.len() < length + ROOM {
                letters.resize(length + ROOM + text.len(), 0);
            }
            let free: &mut [u8; ROOM] = letters[length..].first_chunk_mut().expect("it has grown");
            let chunk: &Chunk = window.first_chunk().expect("a window is longer");
            length += if cpu.top_bits(chunk) == 0 {
                *free.first_chunk_mut().expect("there is room") = folded_ascii(chunk);
                CHUNK
            } else {
                self.write_characters(cpu, window, text, start, free)
            };
        }
        letters[..FRONT].fill(0);
        letters[length..][..CHUNK].fill(0);
        FRONT + (length - FRONT + 1).next_multiple_of(CHUNK)
    }

    /// Writes those that start in the chunk at `start`, and returns how many bytes they became.
    #[inline(always)]
    fn write_characters(
        &self,
        cpu: impl Instructions,
        window: &Window,
        text: &str,
        start: usize,
        free: &mut [u8; ROOM],
    ) -> usize {
        let (mut codes, mut is_first) = ([0; CHUNK], [0; CHUNK]);
        for at in 0..CHUNK {
            codes[at] = decode(window[at], window[at + 1], window[at + 2]);
            is_first[at] = if window[at] & 0xc0 == 0x80 { 0 } else { u8::MAX };
        }
        let in_text = u64::MAX >> (start + CHUNK).saturating_sub(text.len());
        let (mut firsts, mut length) = (cpu.top_bits(&is_first) & in_text, 0);
        let spellings = &*self.spellings;
        while firsts != 0 {
            let at = firsts.trailing_zeros() as usize;
            firsts &= firsts - 1;
            let Spelling(bytes) = &spellings[usize::from(codes[at])];
            length += match bytes[15] {
                UNKNOWN => self.write_first(&text[start + at..], &mut free[length..]),
                count => {
                    free[length..length + 16].copy_from_slice(bytes);
                    count.into()
                }
            };
        }
        length
    }

    #[cold]
    fn write_first(&self, text: &str, free: &mut [u8]) -> usize {
        text.chars().next().map_or(0, |character| spell(&self.fold, character, free))
    }
}

/// Writes what a character becomes, and returns its length.
fn spell(fold: &Fold, character: char, free: &mut [u8]) -> usize {
    let mut length = 0;
    let mut write = |part: char| length += part.encode_utf8(&mut free[length..]).len();
    fold.apply(character, |folded| match folded {
        Folded::Separator => write('\0'),
        Folded::Letter(letter) => write(letter),
        Folded::Solo(solo) => ['\0', solo, '\0'].into_iter().for_each(&mut write),
    });
    length
}

#[inline(always)]
fn folded_ascii(chunk: &Chunk) -> Chunk {
    let mut folded = [0; CHUNK];
    for (folded, &byte) in folded.iter_mut().zip(chunk) {
        // Setting this bit lowers a letter and leaves a digit alone.
        let lowered = byte | 0x20;
        *folded = if byte.is_ascii_digit() | lowered.is_ascii_lowercase() { lowered } else { 0 };
    }
    folded
}

/// The code of the valid character that starts with these bytes. With no branch, it vectorises.
#[inline(always)]
fn decode(first: u8, second: u8, third: u8) -> u16 {
    let of_two = u16::from(first & 0x1f) << 6 | u16::from(second & 0x3f);
    let of_three = of_two << 6 | u16::from(third & 0x3f);
    let short = if first < 0x80 { first.into() } else { of_two };
    let long = if first < 0xf0 { of_three } else { BEYOND };
    if first < 0xe0 { short } else { long }
}
