//! Lists a directory of an SFTP server. A listing that may lack a name is an error.

use super::SftpResult;
use super::files::{is_link, is_missing};
use super::ssh::SshConnection;
use futures_util::{TryStreamExt, stream};
use openssh_sftp_client::error::Error;
use openssh_sftp_client::metadata::MetaData;
use std::io::ErrorKind;
use std::path::Path;

/// How many batches of a directory's names are asked for at once.
const NAME_BATCHES: usize = 4;

pub(super) struct SftpEntry {
    pub name: String,
    pub meta: MetaData,
}

impl SftpEntry {
    pub fn is_dir(&self) -> bool {
        self.meta.file_type().is_some_and(|kind| kind.is_dir())
    }
}

/// The names in a directory, with links followed. A missing one has none. A link that leads nowhere
/// is an error, except in the top folder of the repository, which may hold the user's own files.
pub(super) async fn read(
    connection: &SshConnection,
    path: &Path,
    is_top: bool,
) -> SftpResult<Vec<SftpEntry>> {
    let dir = match connection.sftp.fs().open_dir(path).await {
        Err(e) if is_missing(&e) => {
            if !is_top {
                refuse_broken_link(connection, path).await?;
            }
            return Ok(Vec::new());
        }
        dir => dir?,
    };
    let mut names = stream::select_all((0..NAME_BATCHES).map(|_| Box::pin(dir.clone().read_dir())));
    let mut entries = Vec::new();
    let mut is_blank = true;
    while let Some(entry) = names.try_next().await? {
        connection.idle.reset();
        is_blank = false;
        let name = match entry.filename().to_str() {
            None | Some("." | "..") => continue,
            Some(name) => name,
        };
        let mut meta = entry.metadata();
        if meta.len().is_none() || meta.file_type().is_none_or(|kind| kind.is_symlink()) {
            let file = path.join(name);
            match connection.sftp.fs().metadata(&file).await {
                Err(e) if is_missing(&e) => {
                    if !is_top {
                        refuse_broken_link(connection, &file).await?;
                    }
                    continue;
                }
                followed => meta = followed?,
            }
        }
        entries.push(SftpEntry { name: name.into(), meta });
    }
    // OpenSSH leaves out every name that it cannot stat, so a folder that may be read but
    // not entered looks empty. It then lacks even ".".
    if is_blank
        && let Err(e) = connection.sftp.fs().metadata(path.join(".")).await
        && !is_missing(&e)
    {
        return Err(e);
    }
    Ok(entries)
}

/// For a path that seems to be missing. What a link leads to may be on a disk that is absent.
async fn refuse_broken_link(connection: &SshConnection, path: &Path) -> SftpResult<()> {
    if !is_link(connection, path).await? {
        return Ok(());
    }
    let message = format!("{} is a link that leads nowhere", path.display());
    Err(Error::from(std::io::Error::new(ErrorKind::Unsupported, message)))
}
