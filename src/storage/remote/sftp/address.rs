//! An `sftp://` location, and the arguments that make `ssh` go there.

use crate::base::{Error, Result};

/// What a user's configuration may turn on for logins, and a file transfer has no use for.
const OPTIONS: [&str; 5] = [
    "-oClearAllForwardings=yes",
    "-oForwardAgent=no",
    "-oForwardX11=no",
    "-oPermitLocalCommand=no",
    "-oRemoteCommand=none",
];

pub(super) struct SftpAddress {
    user: Option<String>,
    host: String,
    port: Option<u16>,
    /// Absolute, or else relative to the home directory. It never reaches `ssh`'s arguments.
    pub path: String,
}

impl SftpAddress {
    pub fn parse(location: &str) -> Result<Self> {
        let rest = location.strip_prefix("sftp://").unwrap_or_default();
        let Some((authority, path)) = rest.split_once('/') else {
            return Err(malformed("the path is missing"));
        };
        let (user, server) = match authority.rsplit_once('@') {
            Some((user, server)) if is_word(user, "@+") => (Some(user.into()), server),
            Some(_) => return Err(malformed("the user name is not valid, or has a password")),
            None => (None, authority),
        };
        let (host, port) = match server.rsplit_once(':') {
            // A colon within brackets is part of an IPv6 address.
            Some((host, port)) if !server.ends_with(']') => (host, Some(parse_port(port)?)),
            _ => (server, None),
        };
        Ok(Self { user, host: parse_host(host)?, port, path: server_path(path) })
    }

    pub fn arguments(&self) -> Vec<String> {
        let mut arguments = Vec::from(OPTIONS.map(String::from));
        if let Some(user) = &self.user {
            arguments.extend(["-l".into(), user.clone()]);
        }
        if let Some(port) = self.port {
            arguments.extend(["-p".into(), port.to_string()]);
        }
        arguments.extend(["-T", "-s", "--", &self.host, "sftp"].map(String::from));
        arguments
    }
}

fn malformed(why: &str) -> Error {
    Error::Usage(format!("{why}; an SFTP location is sftp://USER@HOST:PORT/PATH"))
}

fn parse_port(text: &str) -> Result<u16> {
    match text.parse() {
        Ok(port @ 1..) => Ok(port),
        _ => Err(malformed("the port is not valid")),
    }
}

/// A name or an address, without the brackets that IPv6 has in a location.
fn parse_host(text: &str) -> Result<String> {
    match text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) if is_word(address, ":") => Ok(address.into()),
        None if is_word(text, "") => Ok(text.into()),
        _ => Err(malformed("the host name is not valid")),
    }
}

/// A session starts in the home directory, so a relative path stands for one that starts with `~`.
fn server_path(typed: &str) -> String {
    let typed = typed.trim_end_matches('/');
    match typed.strip_prefix("~/") {
        Some(below) => format!("./{below}"),
        None if typed == "~" => ".".into(),
        None => format!("/{typed}"),
    }
}

/// `ssh` may put a user or host into a shell command, such as a `ProxyCommand`.
fn is_word(text: &str, extra: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_' || (c == ':' && extra.contains(c)))
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c) || extra.contains(c))
}
