//! Formats that hide their text from a plain search and that we cannot open, so that they are reported.

use super::binary::is_binary;
use super::disk;
use crate::parsers::{Reason, Unopened};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClosedKind {
    reason: Reason,
    detail: &'static str,
}

impl ClosedKind {
    pub(super) const fn unsupported(detail: &'static str) -> Self {
        Self { reason: Reason::Unsupported, detail }
    }

    pub fn unopened(self) -> Unopened {
        Unopened::new(self.reason, self.detail)
    }
}

struct ClosedSign {
    start: &'static [u8],
    kind: ClosedKind,
    /// The other formats are binary, so text that starts with their sign is only text.
    is_text: bool,
}

const fn packed(start: &'static [u8], detail: &'static str) -> ClosedSign {
    ClosedSign { start, kind: ClosedKind::unsupported(detail), is_text: false }
}

const fn encrypted(start: &'static [u8], detail: &'static str) -> ClosedSign {
    ClosedSign { start, kind: ClosedKind { reason: Reason::Encrypted, detail }, is_text: false }
}

const fn armoured(start: &'static [u8], detail: &'static str) -> ClosedSign {
    ClosedSign { is_text: true, ..encrypted(start, detail) }
}

const SIGNS: &[ClosedSign] = &[
    ClosedSign { is_text: true, ..packed(b"\x01\x01\x01\x01\n", "an MMDF mailbox") },
    ClosedSign { is_text: true, ..packed(b"BABYL OPTIONS:", "a Babyl mailbox") },
    packed(b"Rar!\x1a\x07", "a rar archive"),
    packed(b"PACK\0\0\0\x02", "a git pack"),
    packed(b"PACK\0\0\0\x03", "a git pack"),
    ClosedSign { is_text: true, ..packed(b"# v2 git bundle\n", "a git bundle") },
    ClosedSign { is_text: true, ..packed(b"# v3 git bundle\n", "a git bundle") },
    packed(b"MSCF\0\0\0\0", "a cab archive"),
    packed(b"MSWIM\0\0\0", "a wim image"),
    packed(b"\xed\xab\xee\xdb", "an rpm package"),
    packed(b"hsqs", "a squashfs image"),
    packed(b"sqsh", "a squashfs image"),
    packed(b"\x45\x3d\xcd\x28", "a cramfs image"),
    packed(b"XFSB\0", "an image of an xfs file system"),
    packed(b"QFI\xfb", "a qcow disk image"),
    packed(b"QED\0", "a qed disk image"),
    packed(b"KDMV", "a vmdk disk image"),
    packed(b"vhdxfile", "a vhdx disk image"),
    packed(b"conectix", "a vhd disk image"),
    packed(b"\x3a\xff\x26\xed", "an android sparse image"),
    packed(b"070701", "a cpio archive"),
    packed(b"070702", "a cpio archive"),
    packed(b"070707", "a cpio archive"),
    packed(b"xar!\0", "a xar archive"),
    packed(b"StuffIt (c)", "a stuffit archive"),
    packed(b"7kSt\xa0\x31\x83\xd3", "a zpaq archive"),
    packed(b"Cr24\x03\0\0\0", "a chrome extension"),
    packed(b"\x89LZO\0\r\n\x1a\n", "lzop data"),
    packed(b"LRZI\0", "lrzip data"),
    packed(b"BZ3v1", "bzip3 data"),
    packed(b"\xff\x06\0\0sNaPpY", "snappy data"),
    packed(b"\x82SNAPPY\0", "snappy data"),
    packed(b"mozLz40\0", "firefox's lz4 data"),
    packed(b"ITSF\x03\0\0\0", "a chm help file"),
    packed(b"AT&TFORM", "a djvu document"),
    packed(b"\xffWPC", "a wordperfect document"),
    packed(b"\xe4\x52\x5c\x7b\x8c\xd8\xa7\x4d", "a onenote section"),
    packed(b"!BDN", "an outlook mail store"),
    packed(b"\x78\x9f\x3e\x22", "a tnef attachment"),
    packed(b"PAR1\x15", "a parquet table"),
    packed(b"Obj\x01", "an avro table"),
    packed(b"PGDMP\x01", "a postgresql dump"),
    encrypted(b"Salted__", "a file encrypted with openssl"),
    encrypted(b"LUKS\xba\xbe", "a luks volume"),
    encrypted(b"encrcdsa", "an encrypted dmg disk image"),
    encrypted(b"\x03\xd9\xa2\x9a", "a keepass database"),
    encrypted(b"\0GITCRYPT\0", "a file encrypted with git-crypt"),
    encrypted(b"VimCrypt~0", "a file encrypted with vim"),
    armoured(b"age-encryption.org/v1\n-> ", "a file encrypted with age"),
    armoured(b"-----BEGIN AGE ENCRYPTED FILE-----", "a file encrypted with age"),
    armoured(b"-----BEGIN PGP MESSAGE-----", "a pgp message"),
    armoured(b"U2FsdGVkX1", "a file encrypted with openssl"),
    armoured(b"$ANSIBLE_VAULT;1.", "an ansible vault"),
];

/// For each first byte, one bit for each of the [`SIGNS`] that start with it.
const SIGNS_BY_FIRST_BYTE: [u64; 256] = {
    let mut table = [0; 256];
    let mut index = 0;
    while index < SIGNS.len() {
        table[SIGNS[index].start[0] as usize] |= 1 << index;
        index += 1;
    }
    table
};

const MOBI_SIGN_OFFSET: usize = 60;

pub fn recognise(head: &[u8]) -> Option<ClosedKind> {
    let mut candidates = SIGNS_BY_FIRST_BYTE[usize::from(*head.first()?)];
    while candidates != 0 {
        let sign = &SIGNS[candidates.trailing_zeros() as usize];
        if head.starts_with(sign.start) && (sign.is_text || is_binary(head)) {
            return Some(sign.kind);
        }
        candidates &= candidates - 1;
    }
    let detail = match head {
        [0x84 | 0x85 | 0x8c | 0xc1 | 0xc3, ..] if is_pgp_message(head) => {
            return Some(ClosedKind { reason: Reason::Encrypted, detail: "a pgp message" });
        }
        [0x1f, 0x9d, 0x89..=0x90, ..] => "data packed by compress",
        [b'O', b'R', b'C', next, ..] if !next.is_ascii_graphic() && head.contains(&0) => "an orc table",
        [_, _, b'-', b'l', b'h', _, b'-', ..] if head.contains(&0) => "an lha archive",
        _ if head.get(MOBI_SIGN_OFFSET..)?.starts_with(b"BOOKMOBI") && head.contains(&0) => "a mobi book",
        _ => disk::recognise(head)?,
    };
    Some(ClosedKind::unsupported(detail))
}

/// A message has no sign. It starts with a packet that holds its key, and then comes another such
/// packet or the encrypted data (RFC 9580, sections 4.2, 5.1 and 5.3).
fn is_pgp_message(head: &[u8]) -> bool {
    let (len, rest) = match head {
        [0x85, high, low, rest @ ..] => (usize::from(u16::from_be_bytes([*high, *low])), rest),
        [0xc1, high @ 192..=223, low, rest @ ..] => {
            (usize::from(u16::from_be_bytes([*high - 192, *low])) + 192, rest)
        }
        [_, len, rest @ ..] => (usize::from(*len), rest),
        _ => return false,
    };
    let Some((packet, next)) = rest.split_at_checked(len) else { return false };
    let holds_key = if matches!(head, [0x8c | 0xc3, ..]) {
        // The version, the cipher and the way in which the password is hashed.
        matches!(packet, [4, 1..=13, 0 | 1 | 3 | 4, _, ..] | [5, 7..=13, 1..=3, 3, ..])
    } else {
        // The version, the recipient and the algorithm.
        matches!(packet, [3, _, _, _, _, _, _, _, _, 1 | 2 | 16 | 18 | 25 | 26, ..])
    };
    holds_key && matches!(next, [0x84 | 0x85 | 0x8c | 0xa4..=0xa7 | 0xc1 | 0xc3 | 0xc9 | 0xd2 | 0xd4, ..])
}
