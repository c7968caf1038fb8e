//! restic's trees: JSON that lists a directory's entries, which restic calls nodes.

use super::keys::from_base64;
use crate::base::Id;
use crate::format::attrs::Attrs;
use crate::fs::xattr::Xattrs;
use crate::fs::{Special, Status, Time, Type};
use serde::{Deserialize, Deserializer};
use std::borrow::Cow;
use std::fmt;

/// Where Go keeps set-user-id, set-group-id and sticky, and where the system does.
const MODE_BITS: [(u32, u32); 3] = [(1 << 23, 0o4000), (1 << 22, 0o2000), (1 << 20, 0o1000)];

/// The SHA-256 of a blob or a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ResticId(pub [u8; 32]);

impl ResticId {
    pub fn of(bytes: &[u8]) -> Self {
        let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, bytes);
        Self(digest.as_ref().try_into().expect("SHA-256 has 32 bytes"))
    }

    pub fn parse(text: &str) -> Option<Self> {
        let mut id = [0; 32];
        hex::decode_to_slice(text, &mut id).ok()?;
        Some(Self(id))
    }

    pub fn prefix(&self) -> u64 {
        Id::from_digest(&self.0).prefix()
    }

    pub fn short(&self) -> String {
        hex::encode(&self.0[..4])
    }
}

impl fmt::Display for ResticId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl<'de> Deserialize<'de> for ResticId {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Self::parse(<&str>::deserialize(input)?).ok_or_else(|| serde::de::Error::custom("not an id"))
    }
}

#[derive(Deserialize)]
struct StoredTree {
    nodes: Option<Vec<ResticNode>>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct StoredNode<'a> {
    #[serde(borrow)]
    name: Cow<'a, str>,
    #[serde(rename = "type")]
    kind: &'a str,
    mode: Option<u32>,
    mtime: Option<&'a str>,
    ctime: Option<&'a str>,
    uid: Option<u32>,
    gid: Option<u32>,
    user: Option<String>,
    group: Option<String>,
    inode: u64,
    device_id: u64,
    links: u64,
    linktarget: Option<String>,
    /// The target in base64, if it is not UTF-8.
    linktarget_raw: Option<String>,
    extended_attributes: Option<Vec<StoredXattr>>,
    device: u64,
    content: Option<Vec<ResticId>>,
    subtree: Option<ResticId>,
}

#[derive(Deserialize)]
struct StoredXattr {
    name: String,
    value: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum NodeKind {
    File(Vec<ResticId>),
    Dir(ResticId),
    Symlink(Vec<u8>),
    Special(Special),
    /// Why no entry can be made of it.
    Unusable(&'static str),
}

#[derive(Clone)]
pub struct ResticNode {
    pub name: Vec<u8>,
    pub kind: NodeKind,
    /// Its size is 0. That of a file is the sum of its blobs, which old releases did not always record.
    pub status: Status,
    pub xattrs: Xattrs,
    pub user: Option<String>,
    pub group: Option<String>,
}

impl<'de> Deserialize<'de> for ResticNode {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Self::from_stored(StoredNode::deserialize(input)?)
            .ok_or_else(|| serde::de::Error::custom("not a node"))
    }
}

impl ResticNode {
    fn from_stored(mut stored: StoredNode) -> Option<Self> {
        let mut name = unquote(&stored.name);
        name.shrink_to_fit();
        let mut kind = stored.take_kind();
        if !crate::format::tree::is_safe(&name) {
            kind = NodeKind::Unusable("its name would lead out of its directory");
        }
        let go_mode = stored.mode.unwrap_or(0);
        let mut mode = go_mode & 0o777;
        for (go_bit, bit) in MODE_BITS {
            if go_mode & go_bit != 0 {
                mode |= bit;
            }
        }
        let status = Status {
            kind: match kind {
                NodeKind::File(_) | NodeKind::Unusable(_) => Type::File,
                NodeKind::Dir(_) => Type::Dir,
                NodeKind::Symlink(_) => Type::Symlink,
                NodeKind::Special(special) => Type::Special(special),
            },
            mode,
            uid: stored.uid.unwrap_or(0),
            gid: stored.gid.unwrap_or(0),
            size: 0,
            allocated: 0,
            mtime: stored.mtime.map_or(Some(Time::default()), parse_time)?,
            ctime: stored.ctime.and_then(parse_time).unwrap_or_default(),
            device: stored.device_id,
            inode: stored.inode,
            // Without inodes, nothing says which names belong together.
            links: if stored.inode == 0 { 1 } else { stored.links },
        };
        let mut xattrs = Xattrs::new();
        for xattr in stored.extended_attributes.unwrap_or_default() {
            xattrs.push((xattr.name.into_bytes(), from_base64(&xattr.value.unwrap_or_default())?));
        }
        xattrs.sort();
        xattrs.dedup_by(|a, b| a.0 == b.0);
        Some(Self { name, kind, status, xattrs, user: stored.user, group: stored.group })
    }

    pub fn attrs(&self) -> Attrs {
        let mut attrs = Attrs::new(&self.status, self.xattrs.clone());
        if self.status.links > 1 && self.status.kind != Type::Dir {
            // Directories are shared among snapshots, so the number cannot depend on what came before.
            let device = self.status.device;
            attrs.volume = Some(device as u32 ^ ((device >> 32) as u32).reverse_bits());
        }
        attrs
    }

    /// The key under which the content of a file or a directory is remembered.
    pub fn content_key(&self) -> Option<Id> {
        match &self.kind {
            NodeKind::Dir(tree) => Some(tree_key(tree)),
            NodeKind::File(blobs) => {
                let mut hasher = blake3::Hasher::new();
                for blob in blobs {
                    hasher.update(&blob.0);
                }
                Some(Id::from_digest(hasher.finalize().as_bytes()))
            }
            _ => None,
        }
    }
}

pub fn tree_key(tree: &ResticId) -> Id {
    Id::from_digest(&tree.0)
}

impl StoredNode<'_> {
    fn take_kind(&mut self) -> NodeKind {
        // This is how Linux packs the two numbers.
        let major = ((self.device >> 8) & 0xfff | (self.device >> 32) & 0xffff_f000) as u32;
        let minor = (self.device & 0xff | (self.device >> 12) & 0xffff_ff00) as u32;
        match self.kind {
            "file" => self.content.take().map_or(NodeKind::File(Vec::new()), NodeKind::File),
            "dir" => self.subtree.map_or(NodeKind::Unusable("restic has no tree for it"), NodeKind::Dir),
            "symlink" => {
                let target = match &self.linktarget_raw {
                    Some(raw) => from_base64(raw),
                    None => self.linktarget.take().map(String::into_bytes),
                };
                let target = target.filter(|target| !target.is_empty() && !target.contains(&0));
                target
                    .map_or(NodeKind::Unusable("restic has no valid target for the link"), NodeKind::Symlink)
            }
            "fifo" => NodeKind::Special(Special::Fifo),
            "socket" => NodeKind::Special(Special::Socket),
            "dev" => NodeKind::Special(Special::BlockDevice(major, minor)),
            "chardev" => NodeKind::Special(Special::CharDevice(major, minor)),
            _ => NodeKind::Unusable("it is of a kind that dedup does not know"),
        }
    }
}

/// The nodes, in the byte order of their names.
pub fn parse_tree(json: &[u8]) -> Option<Vec<ResticNode>> {
    let mut nodes = serde_json::from_slice::<StoredTree>(json).ok()?.nodes.unwrap_or_default();
    if !nodes.is_sorted_by(|a, b| a.name <= b.name) {
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
    }
    for at in 1..nodes.len() {
        if nodes[at].name == nodes[at - 1].name {
            nodes[at].kind = NodeKind::Unusable("its directory has a second entry of that name");
        }
    }
    Some(nodes)
}

pub fn parse_time(text: &str) -> Option<Time> {
    match text.parse::<jiff::Timestamp>() {
        Ok(time) => Some(time.into()),
        // restic moves later times to this year, whose last hours our calendar lacks.
        Err(_) => text.starts_with("9999-").then(|| jiff::Timestamp::MAX.into()),
    }
}

/// A name is stored with the escapes of a Go string, so that it can hold any byte.
fn unquote(quoted: &str) -> Vec<u8> {
    let mut name = Vec::with_capacity(quoted.len());
    let mut rest = quoted;
    while let Some((plain, escape)) = rest.split_once('\\') {
        name.extend_from_slice(plain.as_bytes());
        rest = push_escaped(escape, &mut name).unwrap_or_else(|| {
            name.push(b'\\');
            escape
        });
    }
    name.extend_from_slice(rest.as_bytes());
    name
}

/// `text` follows a backslash. Gives what follows the escape, or `None` if there is no such escape.
fn push_escaped<'a>(text: &'a str, name: &mut Vec<u8>) -> Option<&'a str> {
    let (letter, rest) = text.split_at_checked(1)?;
    if let Some(at) = "abfnrtv\\\"'`".find(letter) {
        name.push(b"\x07\x08\x0c\n\r\t\x0b\\\"'`"[at]);
        return Some(rest);
    }
    let ((digits, rest), radix) = match letter {
        "x" => (rest.split_at_checked(2)?, 16),
        "u" => (rest.split_at_checked(4)?, 16),
        "U" => (rest.split_at_checked(8)?, 16),
        _ => (text.split_at_checked(3)?, 8),
    };
    let number = u32::from_str_radix(digits, radix).ok()?;
    if matches!(letter, "u" | "U") {
        name.extend_from_slice(char::from_u32(number)?.encode_utf8(&mut [0; 4]).as_bytes());
    } else {
        name.push(number.try_into().ok()?);
    }
    Some(rest)
}
