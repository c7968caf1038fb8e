//! Patches give up regions and renew spans by their rules.

use crate::base::{Id, Silent};
use crate::chunker::Chunk;
use crate::format::Piece;
use crate::similarity::part::PlannedPart;
use crate::similarity::wear::{Allowance, SPAN, limit_regions, renew_spans};
use crate::storage::Memory;
use crate::store::{Packer, Repo, Store};
use std::sync::Arc;

/// Runs `test` on a store with the shared chunks of so many generations, each in a region of its own.
fn with_generations(count: u32, len: usize, test: impl FnOnce(&Store, &[Id])) {
    let repo =
        Repo::create(Arc::new(Memory::default()), Default::default(), None, Default::default()).unwrap();
    let store = Store::open(&repo, &Silent).unwrap();
    let generation = |number: u32| {
        let bytes = number.to_le_bytes().repeat(len / 4);
        Packer::run(&store, |packer| packer.put_shared(&mut store.finder(), &bytes)).unwrap().0
    };
    test(&store, &(0..count).map(generation).collect::<Vec<_>>());
}

fn pointer(chunk: Id, len: usize) -> PlannedPart {
    PlannedPart::Pointer(Piece { chunk, start: 0, len: len as u32 })
}

#[test]
fn the_regions_that_give_least_are_given_up_when_there_are_too_many_or_too_large() {
    let cases =
        [(256, 400, 1, 256), (270, 400, 1, 256), (64, 512 << 10, 128 << 10, 60), (64, 512 << 10, 1, 12)];
    for (count, len, least_share, kept) in cases {
        with_generations(count, len, |store, ids| {
            let before: Vec<_> = (least_share..)
                .zip(ids)
                .map(|(len, &id)| pointer(id, len))
                .chain([PlannedPart::New(1)])
                .collect();
            let mut parts = before.clone();
            limit_regions(parts.iter_mut().collect(), &mut store.finder());
            let lost = ids.len() - kept;
            assert!(
                parts[..lost].iter().copied().eq((least_share as u32..).take(lost).map(PlannedPart::New))
            );
            assert_eq!(parts[lost..], before[lost..]);
        });
    }
}

#[test]
fn due_spans_are_rationed_and_overdue_ones_are_not() {
    with_generations(64, 4, |store, ids| {
        for (parts, expected) in [(200, 0), (300, 8), (650, 8), (700, 128)] {
            let span: Vec<_> = ids
                .iter()
                .cycle()
                .take(parts)
                .map(|&id| pointer(id, 4))
                .chain([PlannedPart::New(1)])
                .collect();
            let mut by_chunk = vec![span; 128];
            let chunks = [Chunk { id: Id::default(), len: SPAN, is_cut: true, is_stored: false }; 128];
            let renewed = renew_spans(&mut by_chunk, &chunks, &Allowance::default(), &mut store.finder());
            let whole = (0..128).filter(|&at| by_chunk[at] == [PlannedPart::Whole(at)]).count();
            assert_eq!((whole, renewed), (expected, expected * SPAN), "{parts} parts");
        }
    });
}
