//! What real S3 servers and slow lines do, played by the bucket in memory.

use super::bucket::Bucket;
use super::proxy::{Message, Proxy};
use super::{Cloud, fill, s3_machine};
use crate::sandbox::Sandbox;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

/// A bucket whose answers come from `answer`, and a machine with no repository in it yet.
fn cloud(answer: fn(&Bucket, &Message) -> Message) -> Cloud {
    let bucket = Arc::new(Bucket::default());
    let served = bucket.clone();
    let proxy = Proxy::new(move |request| answer(&served, request));
    let sandbox = s3_machine(&proxy, "s3://bucket/repo");
    Cloud { bucket, proxy, sandbox }
}

fn backs_up_and_restores(sandbox: &mut Sandbox) {
    sandbox.set("DEDUP_RETRIES", "0");
    sandbox.ok(&["init"]);
    fill(sandbox, 1);
    sandbox.backup(&["src"]);
    sandbox.assert_restores("src");
}

#[test]
fn a_range_under_the_status_of_a_whole_file_is_accepted() {
    let mut cloud = cloud(|bucket, request| {
        let answer = bucket.answer(request);
        Message { line: answer.line.replace("206", "200"), ..answer }
    });
    backs_up_and_restores(&mut cloud.sandbox);
}

#[test]
fn init_refuses_a_server_that_a_restore_could_not_use() {
    let without_ranges =
        cloud(|bucket, request| bucket.answer(&Message { headers: [].into(), ..request.clone() }));
    let write_only = cloud(|bucket, request| match bucket.answer(request) {
        answer if request.is("GET", "/repo/config") && answer.line.contains(" 20") => {
            Message::error(403, "AccessDenied")
        }
        answer => answer,
    });
    for (cloud, cause) in [(without_ranges, "sends a whole file"), (write_only, "AccessDenied")] {
        cloud.sandbox.run(&["init"]).exits(1).says(cause);
        assert_eq!(cloud.bucket.keys(""), [""; 0]);
    }
}

#[test]
fn a_bucket_with_object_lock_gets_its_checksums() {
    let mut cloud = cloud(|bucket, request| {
        if request.is("PUT", "") {
            let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, &request.body);
            let checksum = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, digest);
            if request.headers.get("x-amz-checksum-sha256") != Some(&checksum) {
                return Message::error(400, "InvalidRequest");
            }
        }
        bucket.answer(request)
    });
    backs_up_and_restores(&mut cloud.sandbox);
}

#[test]
fn the_right_region_is_named() {
    let in_header =
        cloud(|_, _| Message::error(301, "PermanentRedirect").with("x-amz-bucket-region", "eu-north-1"));
    let in_body = cloud(|_, _| {
        let xml = "<Error><Code>AuthorizationHeaderMalformed</Code><Region>eu-north-1</Region></Error>";
        Message::response(400, xml)
    });
    for cloud in [in_header, in_body] {
        cloud.sandbox.run(&["snapshots"]).exits(1).says("set AWS_REGION=eu-north-1");
    }
}

/// Each try leaves a version in a bucket that keeps them. A slow machine only makes fewer.
#[test]
fn waiting_for_a_lease_backs_off() {
    let Cloud { bucket, proxy, sandbox } = &Cloud::new();
    bucket.put("repo/locks/exclusive-900-elsewhere-99999999-0", b"");
    let requests = proxy.watch(|| sandbox.run(&["snapshots", "--lock-wait", "5s"]).exits(11));
    let tries = requests.iter().filter(|(line, _)| line.starts_with("PUT")).count();
    assert!((2..=7).contains(&tries), "{tries} tries");
}

/// The address of a way to `proxy` that carries about 100 KB of requests a second.
fn slow_line(proxy: &Proxy) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let far_end = proxy.url().replace("http://", "");
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let mut server = TcpStream::connect(&far_end).unwrap();
            let (mut answers, mut back) = (server.try_clone().unwrap(), client.try_clone().unwrap());
            std::thread::spawn(move || std::io::copy(&mut answers, &mut back));
            std::thread::spawn(move || {
                let mut buffer = [0; 4000];
                while let Ok(len @ 1..) = client.read(&mut buffer) {
                    server.write_all(&buffer[..len])?;
                    std::thread::sleep(Duration::from_micros(10 * len as u64));
                }
                server.shutdown(Shutdown::Both)
            });
        }
    });
    url
}

#[test]
#[cfg(target_os = "linux")]
fn an_upload_has_no_deadline_while_it_moves() {
    let Cloud { proxy, mut sandbox, .. } = Cloud::new();
    fill(&sandbox, 1);
    // The kernel takes the container at once, and the line then needs twelve seconds for it.
    sandbox.set("AWS_ENDPOINT_URL", slow_line(&proxy));
    sandbox.set("DEDUP_TIMEOUT", "5s");
    sandbox.set("DEDUP_RETRIES", "0");
    sandbox.backup(&["src"]);
    sandbox.assert_restores("src");
}
