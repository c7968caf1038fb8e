//! Making, naming and dating files on an SFTP server, with ways round what some servers refuse.
//!
//! ProFTPD, for one, by default lets nobody write to a file that exists, or rename another onto it.

use super::SftpResult;
use super::ssh::SshConnection;
use crate::storage::temporary_name;
use openssh_sftp_client::error::{Error, SftpErrorKind};
use openssh_sftp_client::file::File;
use openssh_sftp_client::metadata::MetaDataBuilder;
use std::path::Path;

pub(super) fn is_missing(error: &Error) -> bool {
    matches!(error, Error::SftpError(SftpErrorKind::NoSuchFile, _))
}

fn is_refusal(error: &Error) -> bool {
    matches!(error, Error::SftpError(..)) && !is_missing(error)
}

pub(super) async fn is_link(connection: &SshConnection, path: &Path) -> SftpResult<bool> {
    match connection.sftp.fs().symlink_metadata(path).await {
        Err(e) if is_missing(&e) => Ok(false),
        meta => Ok(meta?.file_type().is_some_and(|kind| kind.is_symlink())),
    }
}

/// The group's bits in the mode of the repository's folder. They count only beside the set-group-id
/// bit, without which new files would belong to another group.
async fn group_rights(connection: &SshConnection) -> u16 {
    if let Some(&known) = connection.group_rights.get() {
        return known;
    }
    let found = connection.sftp.fs().metadata(&connection.root).await;
    let rights = match found.ok().and_then(|folder| folder.permissions()) {
        Some(mode) if mode.sgid() && mode.read_by_group() && mode.write_by_group() => 0o070,
        Some(mode) if mode.sgid() && mode.read_by_group() => 0o050,
        _ => 0,
    };
    *connection.group_rights.get_or_init(|| rights)
}

/// Creates or empties a file, and any folders above it that are missing.
pub(super) async fn create(connection: &SshConnection, path: &Path) -> SftpResult<File> {
    let rights = group_rights(connection).await;
    let mut file = create_with_folders(connection, path, rights).await?;
    if rights != 0 {
        // Where the server refuses, its umask decides.
        let _ = file.set_permissions((0o600 | (rights & 0o060)).into()).await;
    }
    Ok(file)
}

async fn create_with_folders(connection: &SshConnection, path: &Path, rights: u16) -> SftpResult<File> {
    match connection.sftp.create(path).await {
        Err(e) if is_missing(&e) => {}
        created => return created,
    }
    let mut fs = connection.sftp.fs();
    let mut missing = Vec::new();
    for folder in path.ancestors().skip(1).filter(|folder| folder.file_name().is_some()) {
        match fs.metadata(folder).await {
            Err(e) if is_missing(&e) => missing.push(folder),
            _ => break,
        }
    }
    for folder in missing.into_iter().rev() {
        let made = fs.dir_builder().permissions(0o700.into()).create(folder).await;
        // Another request may have made it meanwhile.
        if made.is_err() && fs.metadata(folder).await.is_err() {
            made?;
        }
        if rights != 0 {
            let _ = fs.set_permissions(folder, (0o2700 | rights).into()).await;
        }
    }
    connection.sftp.create(path).await
}

/// Gives a finished file its name, durably.
pub(super) async fn publish(connection: &SshConnection, draft: &Path, path: &Path) -> SftpResult<()> {
    rename(connection, draft, path).await?;
    if connection.sftp.support_fsync() {
        sync_name(connection, path).await?;
    }
    Ok(())
}

async fn rename(connection: &SshConnection, draft: &Path, path: &Path) -> SftpResult<()> {
    let mut fs = connection.sftp.fs();
    let refusal = match fs.rename(draft, path).await {
        Err(e) if is_refusal(&e) => e,
        renamed => return renamed,
    };
    // The protocol's own rename does not replace a file. The old one is kept until the new one is there.
    let aside = path.with_file_name(temporary_name());
    if fs.rename(path, &aside).await.is_err() {
        return Err(refusal);
    }
    match fs.rename(draft, path).await {
        Ok(()) => fs.remove_file(&aside).await,
        Err(e) => fs.rename(&aside, path).await.and(Err(e)),
    }
}

/// The crate cannot sync a folder. On a journalling file system, syncing the file commits its rename
/// too, and so does syncing one that was made later.
async fn sync_name(connection: &SshConnection, path: &Path) -> SftpResult<()> {
    match connection.sftp.options().write(true).open(path).await {
        // With HiddenStores, ProFTPD looks for the file under another name, and calls it missing.
        Err(Error::SftpError(..)) => {}
        reopened => return reopened?.sync_all().await,
    }
    let later = path.with_file_name(temporary_name());
    let mut file = connection.sftp.create(&later).await?;
    file.sync_all().await?;
    file.close().await?;
    connection.sftp.fs().remove_file(&later).await
}

/// Makes an empty file, or puts the server's present time on one.
pub(super) async fn touch(connection: &SshConnection, path: &Path) -> SftpResult<()> {
    let refusal = match create(connection, path).await {
        Err(e) if is_refusal(&e) => e,
        // Some servers show a file only once it is closed.
        created => return created?.close().await,
    };
    let mut fs = connection.sftp.fs();
    if fs.metadata(path).await.is_err() {
        return Err(refusal);
    }
    // It may not be written again, so it gets the time of a new file.
    let clock = path.with_file_name(temporary_name());
    connection.sftp.create(&clock).await?.close().await?;
    let now = fs.metadata(&clock).await?.modified().ok_or(refusal)?;
    fs.remove_file(&clock).await?;
    fs.set_metadata(path, MetaDataBuilder::new().time(now, now).create()).await
}
