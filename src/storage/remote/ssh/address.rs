//! An `sftp://` or `ssh://` location, and the arguments that make `ssh` go there.

use crate::base::{Error, Result};

/// What a user's configuration may turn on for logins, and a file transfer has no use for.
const OPTIONS: [&str; 5] = [
    "-oClearAllForwardings=yes",
    "-oForwardAgent=no",
    "-oForwardX11=no",
    "-oPermitLocalCommand=no",
    "-oRemoteCommand=none",
];

/// What is to answer at the other end.
#[derive(Clone, Copy)]
pub(in crate::storage::remote) enum Service {
    Sftp,
    Dedup,
}

pub(in crate::storage::remote) struct SshAddress {
    service: Service,
    user: Option<String>,
    host: String,
    port: Option<u16>,
    /// Absolute, or else relative to the home directory. It never reaches `ssh`'s arguments.
    pub path: String,
}

impl SshAddress {
    pub fn parse(location: &str, service: Service) -> Result<Self> {
        let form = match service {
            Service::Sftp => "an SFTP location is sftp://USER@HOST:PORT/PATH",
            Service::Dedup => "the location of a server is ssh://USER@HOST:PORT/PATH",
        };
        Self::parse_parts(location, service).map_err(|why| Error::Usage(format!("{why}; {form}")))
    }

    fn parse_parts(location: &str, service: Service) -> Result<Self, &'static str> {
        let (_scheme, rest) = location.split_once("://").unwrap_or_default();
        let Some((authority, path)) = rest.split_once('/') else {
            return Err("the path is missing");
        };
        let (user, server) = match authority.rsplit_once('@') {
            Some((user, server)) if is_word(user, "@+") => (Some(user.into()), server),
            Some(_) => return Err("the user name is not valid, or has a password"),
            None => (None, authority),
        };
        let (host, port) = match server.rsplit_once(':') {
            // A colon within brackets is part of an IPv6 address.
            Some((host, port)) if !server.ends_with(']') => (host, Some(parse_port(port)?)),
            _ => (server, None),
        };
        Ok(Self { service, user, host: parse_host(host)?, port, path: server_path(path) })
    }

    pub fn arguments(&self) -> Vec<String> {
        let mut arguments = Vec::from(OPTIONS.map(String::from));
        if let Some(user) = &self.user {
            arguments.extend(["-l".into(), user.clone()]);
        }
        if let Some(port) = self.port {
            arguments.extend(["-p".into(), port.to_string()]);
        }
        let ending = match self.service {
            Service::Sftp => vec!["-T", "-s", "--", &self.host, "sftp"],
            // A shell on the server reads this, so it is always the same. A forced command replaces it.
            Service::Dedup => vec!["-T", "--", &self.host, "dedup serve /"],
        };
        arguments.extend(ending.into_iter().map(String::from));
        arguments
    }
}

fn parse_port(text: &str) -> Result<u16, &'static str> {
    match text.parse() {
        Ok(port @ 1..) => Ok(port),
        _ => Err("the port is not valid"),
    }
}

/// A name or an address, without the brackets that IPv6 has in a location.
fn parse_host(text: &str) -> Result<String, &'static str> {
    match text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) if is_word(address, ":") => Ok(address.into()),
        None if is_word(text, "") => Ok(text.into()),
        _ => Err("the host name is not valid"),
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
