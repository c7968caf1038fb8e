//! Reads and decompresses an archive on a thread of its own, while its members are being stored.

use crate::base::{Error, Result, interrupt, memory};
use crate::parsers::compressed::{self, Compression};
use crate::store::Resources;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use std::io::{self, BufRead, BufReader, Read};
use std::time::Duration;

const BLOCK_LEN: usize = 128 << 10;
/// How soon a wait for a silent pipe notices Ctrl-C.
const PATIENCE: Duration = Duration::from_millis(200);

pub struct ArchiveReadAhead {
    blocks: Receiver<io::Result<Vec<u8>>>,
    block: Vec<u8>,
    used: usize,
}

impl ArchiveReadAhead {
    pub fn start(
        input: impl Read + Send + 'static,
        compression: Option<Compression>,
        resources: &Resources,
    ) -> Result<Self> {
        let (sender, blocks) = crossbeam_channel::bounded(resources.share(memory::ARCHIVE_BYTES) / BLOCK_LEN);
        let dictionary = resources.share(memory::DICTIONARY);
        let read = move || {
            let mut input = BufReader::with_capacity(BLOCK_LEN, input);
            let outcome = match compression {
                Some(compression) => compressed::decoder(compression, &mut input, dictionary)
                    .and_then(|mut decoder| send_all(&mut decoder, &sender)),
                None => send_all(&mut input, &sender),
            };
            if let Err(error) = outcome {
                let _ = sender.send(Err(error));
            }
        };
        // Nobody joins the thread, since a read from a pipe may never return.
        let started = std::thread::Builder::new().spawn(read);
        started.map_err(|e| Error::unavailable(format_args!("cannot start a thread: {e}")))?;
        Ok(Self { blocks, block: Vec::new(), used: 0 })
    }
}

/// Ends early if nobody listens any more.
fn send_all(input: &mut dyn Read, sender: &Sender<io::Result<Vec<u8>>>) -> io::Result<()> {
    loop {
        let mut block = Vec::with_capacity(BLOCK_LEN);
        let outcome = input.take(BLOCK_LEN as u64).read_to_end(&mut block);
        let is_heard = block.is_empty() || sender.send(Ok(block)).is_ok();
        if outcome? < BLOCK_LEN || !is_heard {
            return Ok(());
        }
    }
}

impl BufRead for ArchiveReadAhead {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.used == self.block.len() {
            interrupt::check().map_err(io::Error::other)?;
            match self.blocks.recv_timeout(PATIENCE) {
                Ok(block) => {
                    self.block = block?;
                    self.used = 0;
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        Ok(&self.block[self.used..])
    }

    fn consume(&mut self, len: usize) {
        self.used += len;
    }
}

impl Read for ArchiveReadAhead {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}
