//! CRC-32 (zlib's) for words. Libraries are built for long inputs; a word is five bytes.

/// `SLICES[k][byte]` is what a byte adds to the CRC when `k` more follow it.
static SLICES: [[u32; 256]; 16] = {
    let mut slices = [[0; 256]; 16];
    let mut byte = 0;
    while byte < 256 {
        let (mut crc, mut following) = (byte as u32, 0);
        while following < 16 {
            crc = shift_byte(crc);
            slices[following][byte] = crc;
            following += 1;
        }
        byte += 1;
    }
    slices
};

/// The state after so many zero bytes.
static ZEROS: [u32; 17] = {
    let (mut states, mut length) = ([!0; 17], 1);
    while length <= 16 {
        states[length] = shift_byte(states[length - 1]);
        length += 1;
    }
    states
};

const fn shift_byte(mut crc: u32) -> u32 {
    let mut bit = 0;
    while bit < 8 {
        crc = crc >> 1 ^ ((crc & 1) * 0xedb8_8320);
        bit += 1;
    }
    crc
}

#[derive(Clone, Copy)]
pub struct Crc(u32);

impl Crc {
    pub const EMPTY: Self = Self(!0);

    /// The CRC of the last `length` bytes, with no branch on the length. The others must be zero.
    #[inline(always)]
    pub fn of_suffix(bytes: [u8; 16], length: usize) -> Self {
        let parts =
            bytes.iter().zip(SLICES.iter().rev()).map(|(&byte, slice)| slice[usize::from(byte)]);
        Self(parts.fold(ZEROS[length], |crc, part| crc ^ part))
    }

    /// Appends a character's UTF-8.
    #[inline(always)]
    pub fn push(self, character: char) -> Self {
        let mut bytes = [0; 4];
        let length = character.encode_utf8(&mut bytes).len();
        let mixed = u64::from(self.0 ^ u32::from_le_bytes(bytes));
        // Moved to the end of four bytes, any length takes the same four look-ups.
        let [a, b, c, d] = ((mixed << (32 - 8 * length)) as u32).to_le_bytes().map(usize::from);
        Self(
            (mixed >> (8 * length)) as u32
                ^ SLICES[3][a]
                ^ SLICES[2][b]
                ^ SLICES[1][c]
                ^ SLICES[0][d],
        )
    }

    /// A word's id. Nine digits keep a 5-gram within one SHA-256 block.
    #[inline(always)]
    pub fn id(self) -> u32 {
        !self.0 % 1_000_000_000
    }
}
