//! Lists the files that cannot be restored, for `check` and `repair`.

use super::console::Console;
use super::json::Object;
use crate::base::Result;
use crate::maintain::damage::{Damage, DamagedPath};
use crate::text::escape::Escaped;

/// What is left to do once repair can do no more.
pub const AFTER_LOSS: &str = "`dedup backup` heals the files that still exist, as does `dedup copy` from a copy\n\
                              `dedup forget` or `dedup rewrite --exclude` removes the rest";

/// Names each file that cannot be restored, and the snapshots in which.
pub fn list_damage(console: &Console, damage: &Damage) -> Result<()> {
    for DamagedPath { path, why, snapshots } in damage.paths() {
        let ids: Vec<_> = snapshots.iter().map(ToString::to_string).collect();
        let short: Vec<_> = snapshots.iter().map(|id| id.short()).collect();
        let object = Object::new("damage").bytes("path", path).with("snapshots", ids).with("message", why);
        console.finding(object, format_args!("damaged: {} in {}", Escaped(path), short.join(" ")))?;
    }
    if damage.unlisted > 0 {
        console.message("", &format!("and at least {} more", damage.unlisted));
    }
    Ok(())
}
