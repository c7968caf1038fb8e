//! The state of a repository's parity, for `check` and `parity`.

use super::json::Object;
use crate::maintain::parity::ParityStatus;
use crate::text::units::{show_count, show_size};

pub fn add_fields(object: Object, status: Option<&ParityStatus>) -> Object {
    let Some(status) = status else { return object.with("parity_percent", 0) };
    object
        .with("parity_percent", status.share.percent())
        .with("parity_bytes", status.parity_bytes)
        .with("protected_bytes", status.stored_bytes - status.unprotected_bytes)
        .with("unprotected_bytes", status.unprotected_bytes)
        .with("unprotected_files", status.unprotected_files)
        .with("protection_left_percent", percent_left(status))
}

fn percent_left(status: &ParityStatus) -> u32 {
    (status.protection_left * 100.0) as u32
}

pub fn describe(status: &ParityStatus) -> String {
    let mut text = format!(
        "parity of {}% takes {} and protects {}; ",
        status.share.percent(),
        show_size(status.parity_bytes),
        show_size(status.stored_bytes - status.unprotected_bytes),
    );
    text += &match percent_left(status) {
        100 => "all of that protection is left".to_string(),
        _ if status.unprotected_bytes > 0 => "the rest has no protection".to_string(),
        left => format!("where the damage is worst, {left}% of that protection is left"),
    };
    if status.unprotected_files > 0 {
        let (count, size) =
            (show_count(status.unprotected_files, "file"), show_size(status.unprotected_bytes));
        text += &format!("\nthere is no parity for {count} ({size}); `dedup prune` adds it");
    }
    text
}
