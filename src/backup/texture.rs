//! Tells from the start of a file whether it is ordinary data, a compressed format, or noise.

/// From the most readable to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Texture {
    Compressible,
    /// A known format that compresses by itself, such as JPEG or zip.
    Packed,
    /// Bytes that look random and are of no known format, as encrypted ones do.
    Noise,
}

/// How the common compressed formats of pictures, sound, video, documents and archives begin.
const SIGNATURES: [&[u8]; 21] = [
    b"\xff\xd8\xff",
    b"\x89PNG",
    b"GIF8",
    b"RIFF",
    b"II*\0",
    b"MM\0*",
    b"ID3",
    b"\xff\xfb",
    b"OggS",
    b"fLaC",
    b"\x1a\x45\xdf\xa3",
    b"%PDF",
    b"PK\x03\x04",
    b"\x1f\x8b\x08",
    b"BZh",
    b"\xfd7zXZ",
    b"\x28\xb5\x2f\xfd",
    b"\x04\x22\x4d\x18",
    b"7z\xbc\xaf",
    b"Rar!",
    b"PAR1",
];

/// Some ransomware encrypts only the first bytes of a file, and some puts a header before them.
const PART: usize = 512;

impl Texture {
    /// How many bytes are looked at.
    pub const HEAD: u64 = 4096;

    pub fn of(head: &[u8]) -> Self {
        // MP4, HEIC and their kin start with a length. Git's objects are bare zlib streams.
        let is_packed = SIGNATURES.iter().any(|signature| head.starts_with(signature))
            || head.get(4..8) == Some(b"ftyp")
            || matches!(head, [0x78, 0x01 | 0x9c | 0xda, ..]);
        let first = &head[..head.len().min(PART)];
        let last = &head[head.len().saturating_sub(PART)..];
        if is_packed {
            Self::Packed
        } else if looks_random(first) || looks_random(last) {
            Self::Noise
        } else {
            Self::Compressible
        }
    }
}

/// Counts the pairs of equal bytes. Unlike compressing, that also works for a few dozen bytes.
fn looks_random(bytes: &[u8]) -> bool {
    let mut counts = [0; 256];
    let mut equal_pairs = 0;
    for &byte in bytes {
        equal_pairs += counts[usize::from(byte)];
        counts[usize::from(byte)] += 1;
    }
    let by_chance = bytes.len() * bytes.len() / (2 * 256);
    equal_pairs <= 2 * by_chance + 3 && str::from_utf8(bytes).is_err()
}
