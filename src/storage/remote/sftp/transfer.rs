//! Moves the bytes of a file in blocks, with many of them on their way at once.

use super::ssh::SshConnection;
use super::window::{self, BlockWindow};
use super::{SftpResult, files};
use crate::storage::Limits;
use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt, future, stream};
use openssh_sftp_client::file::File;
use std::io::{ErrorKind, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::pin::Pin;
use tokio::io::AsyncSeek;

/// The most that the crate puts in one request to a server that states no limits. It would send the
/// rest of a larger block after later ones, and some servers can only write in order.
pub(super) const BLOCK: usize = 20 << 10;
/// So much of a file is asked for before its size is known.
const HEAD: u32 = 4 << 10;
/// No file of a repository comes near this size.
const MAX_FILE: u64 = 1 << 30;

/// What all transfers to and from one server share.
pub(super) struct Transfers {
    limits: Limits,
    uploads: BlockWindow,
    downloads: BlockWindow,
}

impl Transfers {
    pub fn new(limits: Limits) -> Self {
        Self { limits, uploads: BlockWindow::new(), downloads: BlockWindow::new() }
    }

    /// The bytes of `range`, or else the whole file. `None` if the file ends too soon.
    pub async fn download(
        &self,
        connection: &SshConnection,
        path: &Path,
        range: Option<Range<u64>>,
    ) -> SftpResult<Option<Bytes>> {
        let file = connection.sftp.open(path).await?;
        if let Some(range) = range {
            let len = range.end - range.start;
            return Ok(if_whole(self.download_range(connection, &file, range).await?, len));
        }
        // Asking for the size and the start together gets a small file in one round trip.
        let mut for_size = file.clone();
        let mut for_head = file.clone();
        let head = for_head.read(HEAD, BytesMut::with_capacity(HEAD as usize));
        let (meta, head) = future::try_join(for_size.metadata(), head).await?;
        let Some(len @ ..=MAX_FILE) = meta.len() else {
            return Err(
                std::io::Error::new(ErrorKind::Unsupported, "its size is unknown or over 1 GiB").into()
            );
        };
        let mut bytes = head.unwrap_or_default();
        let rest = (bytes.len() as u64).min(len)..len;
        bytes.extend_from_slice(&self.download_range(connection, &file, rest).await?);
        Ok(if_whole(bytes, len))
    }

    /// The bytes of `range`, or fewer where the file ends.
    async fn download_range(
        &self,
        connection: &SshConnection,
        file: &File,
        range: Range<u64>,
    ) -> SftpResult<BytesMut> {
        let mut blocks = stream::iter(range.clone().step_by(BLOCK))
            .map(|start| async move {
                let len = (range.end - start).min(BLOCK as u64) as usize;
                self.downloads.turn().await.take(self.read_block(connection, file, start, len)).await
            })
            .buffered(window::MOST);
        let mut bytes = BytesMut::with_capacity((range.end - range.start) as usize);
        while let Some(block) = blocks.try_next().await? {
            bytes.extend_from_slice(&block);
        }
        Ok(bytes)
    }

    async fn read_block(
        &self,
        connection: &SshConnection,
        file: &File,
        start: u64,
        len: usize,
    ) -> SftpResult<BytesMut> {
        connection.idle.pass(&self.limits.download, len).await;
        let mut bytes = BytesMut::new();
        // A server may send less than was asked, and the crate then moves on too far.
        while bytes.len() < len {
            let wanted = len - bytes.len();
            let mut file = positioned(file, start + bytes.len() as u64)?;
            match file.read(wanted as u32, BytesMut::with_capacity(wanted)).await? {
                Some(part) if !part.is_empty() => bytes.unsplit(part),
                _ => break,
            }
        }
        connection.idle.reset();
        Ok(bytes)
    }

    /// Writes a whole file, and syncs it if the server can.
    pub async fn upload(&self, connection: &SshConnection, path: &Path, bytes: &[u8]) -> SftpResult<()> {
        let mut file = files::create(connection, path).await?;
        let shared = &file;
        // The blocks wait one after the other, so that they leave in order. Only their answers overlap.
        #[expect(clippy::async_yields_async, reason = "the transfer is awaited by the next stage")]
        let blocks = stream::iter((0..bytes.len()).step_by(BLOCK))
            .then(|start| async move {
                let block = &bytes[start..bytes.len().min(start + BLOCK)];
                let turn = self.uploads.turn().await;
                connection.idle.pass(&self.limits.upload, block.len()).await;
                turn.take(write_block(connection, shared, start as u64, block))
            })
            .buffer_unordered(window::MOST)
            .boxed();
        blocks.try_collect::<()>().await?;
        if connection.sftp.support_fsync() {
            file.sync_all().await?;
        }
        file.close().await
    }
}

async fn write_block(connection: &SshConnection, file: &File, start: u64, block: &[u8]) -> SftpResult<()> {
    positioned(file, start)?.write_all(block).await?;
    connection.idle.reset();
    Ok(())
}

fn if_whole(bytes: BytesMut, len: u64) -> Option<Bytes> {
    if bytes.len() as u64 == len { Some(bytes.freeze()) } else { None }
}

/// A second handle on the same open file, with a position of its own.
fn positioned(file: &File, offset: u64) -> SftpResult<File> {
    let mut file = file.clone();
    Pin::new(&mut file).start_seek(SeekFrom::Start(offset))?;
    Ok(file)
}
