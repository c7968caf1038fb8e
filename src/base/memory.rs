//! The one owner of the memory budget: every share that a cache or queue may take is named here.
//!
//! `Resources::share` turns a [`Share`] into bytes. A share is a limit, not a reservation, and most
//! commands fill few of theirs. The test below lists what each command can hold at once.

/// The budget in bytes, unless `--memory` gives another.
pub const DEFAULT_BUDGET: usize = 256 << 20;

/// The most that goes to a file in one call. The kernel caches a larger write in huge pages. Those are
/// seldom at hand in a virtual machine, and waiting for them can double the time of a restore.
pub const WRITE_SIZE: usize = 128 << 10;

/// A fraction of the budget. Only this file can make one.
#[derive(Clone, Copy)]
pub struct Share {
    numerator: usize,
    denominator: usize,
}

const fn share(numerator: usize, denominator: usize) -> Share {
    Share { numerator, denominator }
}

impl Share {
    /// The size of this share in bytes.
    pub fn of(self, budget: usize) -> usize {
        budget.saturating_mul(self.numerator) / self.denominator
    }
}

/// How many threads a budget can feed. Each holds a few megabytes of buffers outside any share.
pub fn most_threads(budget: usize) -> usize {
    (budget / (16 << 20)).max(2)
}

// An open store holds these for every command.

/// The tables of the containers that were used last.
pub const TABLES: Share = share(1, 8);
/// The tables that one thread keeps at hand. They are mostly among the ones above.
pub const TABLES_OF_ONE_FINDER: Share = share(1, 32);
/// The regions that were decoded last.
pub const REGIONS: Share = share(1, 8);
/// Bytes fetched from remote storage: half ahead of the readers, and half of what they read last.
pub const READ_AHEAD: Share = share(1, 4);
/// Containers of content on their way to remote storage.
pub const UPLOADS: Share = share(1, 3);

/// Each list that has an item for every container or blob. The rest of it goes to a temporary file.
pub const SPILLING_LIST: Share = share(1, 64);
/// The parts of the catalogue for which there is no room in the cache folder. They take the place of
/// the map, which is then in memory too.
pub const CATALOGUE_PARTS: Share = share(1, 8);
/// The containers that were recovered from parity last. Only damage fills it, and then on top of the budget.
pub const RECOVERED_CONTAINERS: Share = share(1, 8);

// Backup.

/// The files with several names that have been read.
pub const LINKED_FILES: Share = share(1, 16);
/// The blocks of large files that are being read, cut or stored.
pub const FILE_BLOCKS: Share = share(1, 4);
/// The signatures by which similar data is found.
pub const SIGNATURES: Share = share(1, 16);
/// The parent's largest files, by their names and inodes.
pub const PARENT_INDEX: Share = share(5, 128);
/// The signatures of the files that the backup itself has saved.
pub const RECENT_SMALL_FILES: Share = share(3, 128);
pub const RECENT_LARGE_FILES: Share = share(1, 128);

// Import.

/// The stretches of restic's packs that were fetched from remote storage.
pub const IMPORTED_PACKS: Share = share(3, 16);
/// The blobs among them that are asked for together. Each reading thread needs room for two such groups.
pub const ONE_GROUP_OF_IMPORTED_BLOBS: Share = share(1, 96);
/// Each of the five lists in which an archive's members are sorted. The rest goes to a temporary file.
pub const ARCHIVE_MEMBERS: Share = share(1, 32);
/// The small members that wait to be stored together, and as much again for the bytes that are read ahead.
pub const ARCHIVE_BYTES: Share = share(1, 32);

// Walks through stored trees.

/// The recipes and the shapes of trees that a walk of each distinct tree has met.
pub const DISTINCT_FILES: Share = share(1, 4);
/// The names in those trees.
pub const DISTINCT_NAMES: Share = share(1, 8);
/// The names that such a walk gathers for one directory before it hands them over.
pub const DISTINCT_NAMES_OF_ONE_DIRECTORY: Share = share(1, 32);
/// What `find`, a filter by path, healing or `rewrite` knows of the trees that it has been through.
pub const VISITED_TREES: Share = share(1, 4);
/// Each of the two caches with which snapshots are weighed.
pub const WEIGHED_TREES: Share = share(1, 8);
/// The most that one tree counts for in such a cache.
pub const ONE_WEIGHED_TREE: Share = share(1, 128);

// Check and prune.

/// Each of the three lists of marks: by container, by blob, and of owners.
pub const MARKS: Share = share(1, 8);

// Search.

/// All that the phases of a search keep: the distinct files, and the four shares below. Their limits
/// add up to more than this, because they are rarely all reached. So each phase gets no more than
/// the earlier ones have left. On local storage, a search has the idle [`READ_AHEAD`] as well.
pub const SEARCH: Share = share(1, 2);
/// The places where pieces cut their chunks. They are dropped after the physical phase.
pub const SEARCH_CUTS: Share = share(1, 8);
/// The reports of the physical phase. The rest of them go to a temporary file.
pub const SEARCH_REPORTS: Share = share(1, 4);
/// The reports that were last read back from that file.
pub const SEARCH_RELOADED_REPORTS: Share = share(1, 16);
/// The results of each distinct content, until its paths are printed.
pub const SEARCH_RESULTS: Share = share(1, 8);
/// The text that has been formatted ahead of its turn to be printed. It takes the place of [`SEARCH_CUTS`].
pub const SEARCH_FORMATTED: Share = share(1, 8);
/// On a terminal, in place of that: the lines of one path, while they are compared between its versions.
pub const SEARCH_FOLDED_LINES: Share = share(1, 16);

// Looking inside files.

/// The members that have to be copied before they can be parsed. The rest of them go to a temporary
/// file. Files are opened after the physical phase, so these take the place of [`SEARCH_CUTS`].
pub const MEMBER_COPIES: Share = share(1, 8);
/// The most that a compressed stream may ask for as its dictionary. Whoever made the file chose that
/// size, so it comes on top of the budget: 8 MiB for xz by default, and 64 MiB at its highest level.
pub const DICTIONARY: Share = share(1, 1);

// The index.

/// The decoded blocks of the index's files.
pub const INDEX_BLOCKS: Share = share(1, 32);
/// The keys that a build knows to be indexed.
pub const INDEXED_KEYS: Share = share(1, 8);
/// The segments being filled by a build that runs alone.
pub const INDEX_SEGMENTS: Share = share(3, 8);
/// The segments being filled beside a backup.
pub const INDEX_SEGMENTS_BESIDE_BACKUP: Share = share(1, 8);
/// Each of a query's two sets of keys.
pub const QUERY_KEYS: Share = share(3, 32);
/// Each of the lists that a query sorts or gathers.
pub const QUERY_LIST: Share = share(1, 16);

// Mount.

/// The directories that were listed last.
pub const MOUNT_LISTINGS: Share = share(1, 4);
/// The most that one directory counts for among them.
pub const ONE_MOUNT_LISTING: Share = share(1, 16);
/// The patches that were put together last.
pub const MOUNT_PATCHES: Share = share(1, 8);

// Copy.

/// The budget of each of the two repositories. Their other shares are fractions of this one.
pub const EACH_OF_TWO_REPOSITORIES: Share = share(1, 2);
/// The files that were translated last.
pub const COPIED_FILES: Share = share(1, 4);
/// The nodes of recipes that were translated last.
pub const COPIED_NODES: Share = share(1, 16);
/// The chunks that patches point at, as they were translated last.
pub const COPIED_DICTIONARIES: Share = share(1, 16);

#[cfg(test)]
mod tests {
    use super::*;

    /// Every denominator divides this, so nothing is lost to rounding.
    const BUDGET: usize = 3 * 128;

    const LOCAL_STORE: &[Share] = &[TABLES, REGIONS];
    const REMOTE_STORE: &[Share] = &[TABLES, REGIONS, READ_AHEAD];
    const BACKUP: &[Share] =
        &[LINKED_FILES, FILE_BLOCKS, SIGNATURES, PARENT_INDEX, RECENT_SMALL_FILES, RECENT_LARGE_FILES];
    const INDEX_BUILD: &[Share] = &[INDEX_BLOCKS, INDEXED_KEYS];

    fn sum(groups: &[&[Share]]) -> usize {
        groups.concat().iter().map(|share| share.of(BUDGET)).sum()
    }

    #[test]
    fn the_shares_that_a_command_holds_at_once_fit_the_budget() {
        let commands: &[(&str, &[&[Share]])] = &[
            ("search", &[REMOTE_STORE, &[SEARCH]]),
            ("backup to a disk", &[LOCAL_STORE, BACKUP, INDEX_BUILD, &[INDEX_SEGMENTS_BESIDE_BACKUP]]),
            ("import to a disk", &[LOCAL_STORE, BACKUP, &[IMPORTED_PACKS], &[SPILLING_LIST; 6]]),
            ("import of an archive", &[LOCAL_STORE, BACKUP, &[ARCHIVE_MEMBERS; 5], &[ARCHIVE_BYTES; 2]]),
            // Chunks are indexed from regions that pass by the cache.
            ("index build, chunks", &[&[TABLES, READ_AHEAD], INDEX_BUILD, &[INDEX_SEGMENTS]]),
            ("index query, lookup", &[&[TABLES, INDEX_BLOCKS], &[QUERY_KEYS; 2], &[QUERY_LIST; 7]]),
            ("index query, walk", &[REMOTE_STORE, &[QUERY_KEYS; 2], &[QUERY_LIST; 5]]),
            ("index query, ranking", &[REMOTE_STORE, &[QUERY_LIST; 7]]),
            (
                "stats, prune",
                &[REMOTE_STORE, &[DISTINCT_FILES, DISTINCT_NAMES, DISTINCT_NAMES_OF_ONE_DIRECTORY]],
            ),
            ("check, prune", &[REMOTE_STORE, &[MARKS; 3], &[SPILLING_LIST; 8]]),
            ("find, rewrite", &[REMOTE_STORE, &[VISITED_TREES]]),
            ("forget", &[REMOTE_STORE, &[WEIGHED_TREES; 2]]),
            ("mount", &[REMOTE_STORE, &[MOUNT_LISTINGS, MOUNT_PATCHES]]),
            ("copy", &[&[EACH_OF_TWO_REPOSITORIES; 2]]),
            ("copy, source", &[REMOTE_STORE, &[COPIED_FILES, COPIED_NODES, COPIED_DICTIONARIES]]),
            ("copy, destination", &[REMOTE_STORE, &[UPLOADS]]),
        ];
        for (command, shares) in commands {
            assert!(sum(shares) <= BUDGET, "{command} takes {} of {BUDGET}", sum(shares));
        }
    }

    #[test]
    fn files_are_indexed_within_the_budget() {
        // Their segment is given half of what those of the chunks had.
        assert!(sum(&[REMOTE_STORE, INDEX_BUILD]) + INDEX_SEGMENTS.of(BUDGET) / 2 <= BUDGET);
    }

    #[test]
    fn the_fixed_shares_of_a_search_fit_its_own() {
        for phase in [SEARCH_CUTS, SEARCH_RELOADED_REPORTS] {
            assert!(sum(&[&[DISTINCT_FILES, DISTINCT_NAMES, phase]]) <= SEARCH.of(BUDGET));
        }
    }

    /// This is the one command whose limits exceed the budget. It must get no worse.
    #[test]
    fn a_backup_to_remote_storage_exceeds_the_budget_by_no_more_than_its_transfers() {
        let held = sum(&[REMOTE_STORE, &[UPLOADS], BACKUP, INDEX_BUILD, &[INDEX_SEGMENTS_BESIDE_BACKUP]]);
        assert!(held <= BUDGET * 25 / 16, "it takes {held} of {BUDGET}");
    }
}
