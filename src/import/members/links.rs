//! Gives each hard link the member that had its target's name when the link came.
//!
//! The links are sorted by their targets, and merged with the members. A link to a link takes over the
//! other's target, and is tried again. That halves every chain, so there are few rounds.

use super::fail;
use super::member::{Member, MemberKind, PathKey};
use crate::base::{Result, memory};
use crate::source::SnapshotSink;
use crate::store::Resources;
use crate::store::sorter::{Sortable, Sorted, Sorter};
use crate::text::escape::Escaped;
use serde::{Deserialize, Serialize};
use std::cmp::Ordering;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct LinkRequest {
    target: PathKey,
    before: u64,
    /// Those of the link itself.
    key: PathKey,
    number: u64,
}

impl Sortable for LinkRequest {
    type Order = (PathKey, u64);

    fn order(&self) -> Self::Order {
        (self.target.clone(), self.before)
    }

    fn compare(&self, other: &Self) -> Ordering {
        (&self.target, self.before).cmp(&(&other.target, other.before))
    }

    fn heap_size(&self) -> usize {
        self.target.memory() + self.key.memory()
    }
}

/// Adds a member to the list, and to the requests too if it is a hard link.
pub(super) fn file(
    member: Member,
    members: &mut Sorter<Member>,
    requests: &mut Sorter<LinkRequest>,
) -> Result<()> {
    if let MemberKind::HardLink { target, before } = &member.kind {
        let key = member.key.clone();
        requests.push(LinkRequest { target: target.clone(), before: *before, key, number: member.number })?;
    }
    members.push(member)
}

/// The result has no hard links. Those that lead nowhere are reported to `sink`.
pub(super) fn resolve(
    mut members: Sorter<Member>,
    mut requests: Sorter<LinkRequest>,
    resources: &Resources,
    sink: &mut dyn SnapshotSink,
) -> Result<Sorted<Member>> {
    loop {
        let sorted_members = members.finish()?;
        let sorted_requests = requests.finish()?;
        let mut open_requests = sorted_requests.cursor();
        if open_requests.peek()?.is_none() {
            return Ok(sorted_members);
        }
        members = Sorter::with_share(resources, memory::ARCHIVE_MEMBERS);
        requests = Sorter::with_share(resources, memory::ARCHIVE_MEMBERS);

        let mut cursor = sorted_members.cursor();
        while let Some(mut member) = cursor.next().transpose()? {
            let is_passed = |link: &LinkRequest| (&link.target, link.before) <= (&member.key, member.number);
            while let Some(link) = open_requests.next_if(is_passed)? {
                refuse(sink, &link)?;
            }
            let replacement = cursor.peek()?.filter(|next| next.key == member.key);
            let replaced_at = replacement.map_or(u64::MAX, |next| next.number);
            while let Some(link) =
                open_requests.next_if(|link| link.target == member.key && link.before <= replaced_at)?
            {
                if matches!(member.kind, MemberKind::Directory) {
                    refuse(sink, &link)?;
                    continue;
                }
                member.inode.get_or_insert(member.number);
                let other_name = Member { key: link.key, number: link.number, ..member.clone() };
                file(other_name, &mut members, &mut requests)?;
            }
            // A link comes back through its own request.
            if !matches!(member.kind, MemberKind::HardLink { .. }) {
                members.push(member)?;
            }
        }
        for link in open_requests {
            refuse(sink, &link?)?;
        }
    }
}

fn refuse(sink: &mut dyn SnapshotSink, link: &LinkRequest) -> Result<()> {
    let target = link.target.to_path();
    let why = format!("it is a hard link to {}, and no such file was read before it", Escaped(&target));
    fail(sink, &link.key.to_path(), why)
}
