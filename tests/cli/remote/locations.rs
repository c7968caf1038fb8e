//! Locations, credentials and settings, and what is refused before any request.

use super::sftp::replace_ssh;
use super::{Cloud, machine};

#[test]
fn without_both_keys_no_request_is_made() {
    let Cloud { proxy, mut sandbox, .. } = Cloud::new();
    // Even a client that went on could reach nothing but this test's own server.
    sandbox.set("AWS_METADATA_ENDPOINT", proxy.url());
    let requests = proxy.watch(|| {
        sandbox.set("AWS_SECRET_ACCESS_KEY", "");
        sandbox.run(&["snapshots"]).exits(1).says("AWS_SECRET_ACCESS_KEY is not");
        sandbox.unset("AWS_ACCESS_KEY_ID");
        sandbox.run(&["snapshots"]).exits(1).says("no credentials for S3: set AWS_ACCESS_KEY_ID");
    });
    assert_eq!(requests, []);
}

#[test]
fn bad_settings_are_usage_errors() {
    let cloud = Cloud::new();
    for (name, value) in [
        ("AWS_REGION", "eu west"),
        ("AWS_SESSION_TOKEN", "a\nb"),
        ("AWS_ENDPOINT_URL", cloud.proxy.url().trim_start_matches("http://")),
        ("AWS_ENDPOINT_URL", &format!("{}/a b", cloud.proxy.url())),
        ("DEDUP_TIMEOUT", "soon"),
        ("DEDUP_RETRIES", "-1"),
        ("DEDUP_LEASE", "0"),
    ] {
        let (mut sandbox, proxy) = cloud.neighbour();
        sandbox.set(name, value);
        assert_eq!(proxy.watch(|| sandbox.run(&["snapshots"]).exits(2).says(name)), []);
    }
    for location in
        ["s3://", "s3://a b/c", "s3://bucket/a/../b", "s3://bucket/a//b", "s3:bucket/a", "ftp://a/b"]
    {
        cloud.sandbox.run(&["init", "-r", location]).exits(2).says("s3://BUCKET/PREFIX");
    }
    cloud.sandbox.run(&["snapshots", "--limit-upload", "500"]).exits(2).says("give a unit");
}

#[test]
fn a_place_without_a_repository_says_so() {
    let Cloud { sandbox, .. } = &Cloud::new();
    for location in ["s3://bucket/other", "s3://bucket", "s3://absent/repo"] {
        sandbox.run(&["snapshots", "-r", location]).exits(10).says(location);
    }
    sandbox.run(&["init", "-r", "s3://absent/repo"]).exits(1).says("NoSuchBucket");
}

#[test]
fn no_part_of_an_sftp_location_becomes_an_option_or_a_command() {
    let mut sandbox = machine("");
    replace_ssh(&mut sandbox, "echo \"$*\" >arguments; echo 'Permission denied' >&2");
    for authority in [
        "-oProxyCommand=x",
        "-l@host",
        "me@-v",
        "a;b",
        "$(a)@host",
        "a b",
        "[-v]",
        "",
        "host:-1",
        "me:pw@host",
    ] {
        let run = sandbox.run(&["snapshots", "-r", &format!("sftp://{authority}/repo")]).exits(2);
        assert!(!sandbox.path("arguments").exists() && !run.stderr.contains("pw"), "{authority}");
    }
    for (authority, ending) in [
        ("me@host:2222", " -l me -p 2222 -T -s -- host sftp\n"),
        ("[::1]:22", "=none -p 22 -T -s -- ::1 sftp\n"),
        ("me@example@nas", " -l me@example -T -s -- nas sftp\n"),
    ] {
        sandbox.run(&["snapshots", "-r", &format!("sftp://{authority}/-o x")]).exits(1);
        let arguments = String::from_utf8(sandbox.read("arguments")).unwrap();
        assert!(arguments.ends_with(ending), "{arguments}");
    }
}
