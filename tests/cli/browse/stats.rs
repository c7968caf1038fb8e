//! `stats` agrees with data of known make-up, with the disk, and with what prune then frees.

use super::{ids, save};
use crate::sandbox::{Sandbox, random_bytes};

const MIB: u64 = 1 << 20;

#[test]
fn each_saving_is_put_down_to_its_cause() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["stats"]).prints("0 snapshots");
    let mut noise = random_bytes(1, 2 * MIB as usize);
    sandbox.write("src/noise", &noise);
    // Hex digits hold half a byte each.
    sandbox.write("src/hex", hex::encode(random_bytes(2, MIB as usize / 2)));
    save(&sandbox);
    (0..noise.len()).step_by(4000).for_each(|at| noise[at] ^= 1);
    sandbox.write("src/noise", &noise);
    sandbox.write("src/own", random_bytes(3, MIB as usize));
    sandbox.backup(&["src", "--similarity", "always"]);
    let index = sandbox.ok(&["index", "build", "--json"]).summary()["index_bytes"].as_u64().unwrap();
    let run = sandbox.ok(&["stats", "--json"]);
    let near = |value: &serde_json::Value, expected: u64| {
        assert!(
            value.as_u64().unwrap().abs_diff(expected) < MIB / 10,
            "{value} is not {expected}: {}",
            run.text()
        );
    };
    let (summary, rows) = (run.summary(), run.objects("snapshot"));
    assert_eq!(summary["logical_bytes"], 7 * MIB);
    for (field, bytes) in [
        ("identity_saved_bytes", MIB),
        ("similarity_saved_bytes", 2 * MIB),
        ("unique_bytes", 4 * MIB),
        ("compression_saved_bytes", MIB / 2),
        ("index_bytes", index),
    ] {
        near(&summary[field], bytes);
    }
    let files = ["data", "log"].map(|folder| sandbox.files(&format!("repo/{folder}"))).concat();
    near(
        &summary["stored_bytes"],
        files.iter().map(|path| path.metadata().unwrap().len()).sum::<u64>() + index,
    );
    near(&rows[0]["exclusive_bytes"], 0);

    let chart = sandbox.ok(&["stats"]).text();
    let bars = |row: usize| {
        chart.lines().nth(row).unwrap().split(' ').filter(|word| word.starts_with('#')).map(str::len)
    };
    assert_eq!((bars(1).next(), bars(2).collect()), (Some(13), vec![6, 6]), "{chart}");
    sandbox.ok(&["index", "drop"]);
    sandbox.ok(&["forget", &ids(&sandbox)[1]]);
    let freed =
        sandbox.ok(&["prune", "--max-unused", "0", "--json"]).summary()["freed_bytes"].as_u64().unwrap();
    near(&rows[1]["exclusive_bytes"], freed);
}
