//! Retention rules, against an oracle that does its own calendar arithmetic.

use super::ids;
use crate::sandbox::{Run, Sandbox};
use serde_json::Value;

const HOUR: i64 = 3600;
const DAY: i64 = 24 * HOUR;

fn save(sandbox: &Sandbox, time: &str, options: &[&str]) -> String {
    sandbox.backup(&[&["home", "--time", time], options].concat())["snapshot"].as_str().unwrap().into()
}

/// Whether a dry run keeps each of `ids`.
fn kept(sandbox: &Sandbox, rules: &[&str], ids: &[String]) -> Vec<bool> {
    let decisions = sandbox.ok(&[&["forget", "--json", "--dry-run"], rules].concat()).objects("snapshot");
    let keeps = |decision: &Value| {
        assert_eq!(decision["keep"] == true, decision["reasons"] != serde_json::json!([]));
        decision["keep"] == true
    };
    ids.iter().map(|id| keeps(decisions.iter().find(|decision| decision["id"] == **id).unwrap())).collect()
}

struct Made {
    seconds: i64,
    group: usize,
    is_tagged: bool,
}

/// The number of the period that a time in UTC falls in. Weeks start on Monday, and day 0 was a Thursday.
fn period(rule: &str, seconds: i64) -> i64 {
    let date = jiff::Timestamp::from_second(seconds).unwrap().to_string();
    match rule {
        "last" => seconds,
        "hourly" => seconds / HOUR,
        "daily" => seconds / DAY,
        "weekly" => (seconds / DAY + 3) / 7,
        "monthly" => date[..7].replace('-', "").parse().unwrap(),
        _ => date[..4].parse().unwrap(),
    }
}

#[test]
fn random_policies_keep_what_the_oracle_keeps() {
    let (sandbox, mut random) = (Sandbox::new(), fastrand::Rng::with_seed(1));
    sandbox.mkdir("other");
    // From November 2020, so as to cross a year with 53 weeks.
    let (mut seconds, mut made, mut all) = (1_606_000_000, Vec::new(), Vec::new());
    for n in 0..48 {
        let longest = [HOUR, HOUR, DAY, 3 * DAY, 20 * DAY][random.usize(..5)];
        seconds += random.i64(1..longest);
        let (group, is_tagged) = ([0, 0, 0, 1, 2][random.usize(..5)], n % 11 == 0);
        let mut options =
            [vec!["--host", "a"], vec!["--host", "b"], vec!["--host", "a", "other"]][group].clone();
        options.extend(["--tag", if is_tagged { "pinned" } else { "nightly" }]);
        all.push(save(&sandbox, &jiff::Timestamp::from_second(seconds).unwrap().to_string(), &options));
        made.push(Made { seconds, group, is_tagged });
    }
    for round in 0..40 {
        let names = ["last", "hourly", "daily", "weekly", "monthly", "yearly"];
        let rules = [0; 2].map(|_| random.usize(..6));
        let rules: std::collections::BTreeMap<_, _> = rules.map(|at| (names[at], random.usize(1..8))).into();
        let (within, keeps_tag) = ((round % 3 == 0).then(|| random.i64(1..30)), round % 4 == 0);
        let stays = |one: &Made| {
            let newer =
                || made.iter().filter(|other| other.group == one.group && other.seconds > one.seconds);
            let by_rule = |(rule, count): (&&str, &usize)| {
                let periods: std::collections::BTreeSet<_> =
                    newer().map(|other| period(rule, other.seconds)).collect();
                periods.len() < *count && !periods.contains(&period(rule, one.seconds))
            };
            rules.iter().any(by_rule)
                || within.is_some_and(|days| newer().all(|other| other.seconds - one.seconds < days * DAY))
                || (keeps_tag && one.is_tagged)
        };
        let mut line: Vec<_> = rules.iter().map(|(rule, count)| format!("--keep-{rule}={count}")).collect();
        line.extend(within.map(|days| format!("--keep-within={days}d")));
        line.extend(keeps_tag.then(|| "--keep-tag=pinned".into()));
        let line: Vec<_> = line.iter().map(String::as_str).collect();
        assert_eq!(kept(&sandbox, &line, &all), made.iter().map(stays).collect::<Vec<_>>(), "{line:?}");
        if round == 39 {
            assert_eq!(ids(&sandbox), all);
            sandbox.ok(&[&["forget"], &line[..]].concat());
            let left = all.iter().zip(&made).filter(|(_, one)| stays(one)).map(|(id, _)| id.clone());
            assert_eq!(ids(&sandbox), left.collect::<Vec<_>>());
        }
    }
}

#[test]
fn weeks_are_iso_weeks_and_each_reason_is_printed() {
    let sandbox = Sandbox::new();
    let all = ["2020-12-27", "2020-12-28", "2021-01-03", "2021-01-04"].map(|day| save(&sandbox, day, &[]));
    assert_eq!(kept(&sandbox, &["--keep-weekly", "unlimited"], &all), [true, false, true, true]);
    let run = sandbox.ok(&["forget", "--keep-weekly", "2", "--keep-last", "1"]);
    run.prints("weekly 2020-W53").prints("last, weekly 2021-W01").prints("removed 2 snapshots, leaving 2");
}

#[test]
fn rules_and_display_use_one_stated_zone_across_a_clock_change() {
    let mut sandbox = Sandbox::new();
    // In central Europe: 23:30, 00:30, 02:30, 02:30 again, 23:30 and 00:30.
    let times = ["26T21:30", "26T22:30", "27T00:30", "27T01:30", "27T22:30", "27T23:30"];
    let all = times.map(|time| save(&sandbox, &format!("2024-10-{time}:00Z"), &[]));
    assert_eq!(kept(&sandbox, &["--keep-daily", "9"], &all), [false, true, false, false, false, true]);
    sandbox.set("TZ", "CET-1CEST,M3.5.0,M10.5.0/3");
    assert_eq!(kept(&sandbox, &["--keep-daily", "9"], &all), [true, false, false, false, true, true]);
    assert_eq!(kept(&sandbox, &["--keep-hourly", "9"], &all), [true; 6]);
    let run = sandbox.ok(&["forget", "--keep-daily", "9"]).prints("times in CE");
    let line = run.text().lines().find(|line| line.ends_with("daily 2024-10-27")).unwrap().to_string();
    assert!(line.contains("2024-10-27 23:30"), "{line}");
    sandbox.ok(&["snapshots"]).prints("2024-10-27 23:30");
}

#[test]
fn a_snapshot_from_the_future_does_not_age_the_others() {
    let sandbox = Sandbox::new();
    let all = ["2020-01-01", "2020-03-01", "2020-03-02", "2200-01-01"].map(|day| save(&sandbox, day, &[]));
    assert_eq!(kept(&sandbox, &["--keep-within", "7d"], &all), [false, true, true, true]);
}

#[test]
fn a_doubtful_request_is_refused_and_removes_nothing() {
    let sandbox = Sandbox::new();
    let first = save(&sandbox, "2020-01-01", &["--host", "a", "--tag", "pinned"]);
    let all = [
        first,
        save(&sandbox, "2020-01-02", &["--host", "a"]),
        save(&sandbox, "2020-01-03", &["--host", "b"]),
    ];
    for (line, code, cause) in [
        ("", 2, "--keep-daily"),
        ("--host a --prune", 2, "--keep-daily"),
        ("--keep-last 0 --keep-within 0d", 2, "--keep-daily"),
        ("--keep-last many", 2, "unlimited"),
        ("latest --keep-last 1", 2, "not both"),
        ("--keep-tag pined --keep-last 1", 1, "'pined'"),
        ("--keep-tag pinned", 1, "keep no snapshot"),
        ("latest nonesuch", 1, "'nonesuch'"),
        (&format!("{} --host b", all[0]), 1, "does not pass the filters"),
    ] {
        let line: Vec<_> = ["forget"].into_iter().chain(line.split_whitespace()).collect();
        sandbox.run(&line).exits(code).says(cause);
        assert_eq!(ids(&sandbox), all);
    }
    sandbox.write(format!("repo/snapshots/{}", all[1]), "");
    sandbox.run(&["forget", "--keep-last", "1"]).exits(1).says("dedup check");
    sandbox.run(&["forget", "latest"]).exits(1).says("give an id");
    sandbox.ok(&["forget", &all[1][..8]]);
    sandbox.ok(&["forget", "latest", "--host", "a"]);
    assert_eq!(ids(&sandbox), all[2..]);
}

#[test]
fn a_closed_pipe_does_not_stop_the_work() {
    let sandbox = Sandbox::new();
    let all = ["2020-01-01", "2020-01-02"].map(|day| save(&sandbox, day, &[]));
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    Run::of(sandbox.command(&["forget", "--keep-last", "1"]).stdout(writer)).exits(0);
    assert_eq!(ids(&sandbox), all[1..]);
}
