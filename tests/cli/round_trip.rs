//! What is backed up comes back, whatever the repository's settings.

use crate::sandbox::{Sandbox, random_bytes, random_text};

fn write_sample(sandbox: &Sandbox) {
    sandbox.write("src/empty", "");
    sandbox.write("src/one", "1");
    sandbox.write("src/a/text", random_text(1, 150_000));
    sandbox.write("src/a/b/binary", random_bytes(2, 100_000));
    sandbox.write("src/a/b/zeros", vec![0; 200_000]);
    sandbox.mkdir("src/vacant");
}

#[test]
fn every_chunker_hash_and_codec_restores_two_versions() {
    for chunker in ["gear", "rabin", "fixed"] {
        for hash in ["blake3", "sha1"] {
            for codec in ["zstd", "lz4", "none"] {
                let sandbox =
                    Sandbox::with_init(&["--chunker", chunker, "--hash", hash, "--compression", codec]);
                write_sample(&sandbox);
                sandbox.backup(&["src"]);
                sandbox.assert_restores("src");
                sandbox.write("src/a/text", [random_text(1, 150_000), random_text(3, 999)].concat());
                let new = sandbox.backup(&["src"])["new_bytes"].as_u64().unwrap();
                assert!((999..70_000).contains(&new), "{chunker} {hash} {codec}: {new} new bytes");
                sandbox.assert_restores("src");
            }
        }
    }
}

#[test]
fn extreme_chunk_sizes_and_no_encryption_restore() {
    for size in ["64", "1M"] {
        let sandbox = Sandbox::with_init(&["--chunk-size", size, "--no-encryption"]);
        write_sample(&sandbox);
        sandbox.write("src/large", random_text(4, 9 << 20));
        sandbox.backup(&["src"]);
        sandbox.assert_restores("src");
    }
}

#[test]
fn one_thread_saves_and_restores_many_files_and_a_large_one() {
    let sandbox = Sandbox::new();
    for n in 0..600 {
        sandbox.write(format!("src/{}/{n}", n % 40), random_text(n, n as usize * 7));
    }
    sandbox.write("src/2/large", random_bytes(1, 13 << 20));
    assert_eq!(sandbox.backup(&["src", "--threads", "1"])["files"], 601);
    sandbox.restore("src", "out", &["--threads", "1"]).exits(0);
    crate::mirror::assert_same(&sandbox.path("src"), &sandbox.path("out"));
}
