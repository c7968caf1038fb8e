//! Recognises the images of disks and file systems whose sign is in the head, but not at its start.

const BOOT_SECTOR_LEN: usize = 512;
const PARTITION_TABLE: std::ops::Range<usize> = 446..510;
const PARTITION_LEN: usize = 16;

/// A few words on what kind of image it is.
pub fn recognise(head: &[u8]) -> Option<&'static str> {
    let has = |offset: usize, sign: &[u8]| head.get(offset..).is_some_and(|rest| rest.starts_with(sign));
    if has(BOOT_SECTOR_LEN - 2, b"\x55\xaa") {
        if has(3, b"NTFS    ") || has(3, b"EXFAT   ") || has(54, b"FAT1") || has(82, b"FAT32") {
            return Some("an image of a fat or ntfs file system");
        }
        if has_partitions(&head[PARTITION_TABLE]) {
            return Some("an image of a disk with partitions");
        }
    }
    // The sign is short, so the high bytes of the block size and of the revision have to be zero too.
    if has(1080, b"\x53\xef") && has(1049, &[0; 3]) && has(1101, &[0; 3]) {
        return Some("an image of an ext file system");
    }
    if has(1024, b"\xe2\xe1\xf5\xe0") && has(0, &[0; 4]) {
        return Some("an erofs image");
    }
    has(64, b"\x7f\x10\xda\xbe\x01\0").then_some("a vdi disk image")
}

/// Each entry starts with a flag that has two valid values, and has a type unless it is unused.
fn has_partitions(table: &[u8]) -> bool {
    let (entries, _) = table.as_chunks::<PARTITION_LEN>();
    entries.iter().all(|entry| matches!(entry[0], 0 | 0x80)) && entries.iter().any(|entry| entry[4] != 0)
}
