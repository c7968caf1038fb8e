//! Says where in a stored file some bytes lie, and whether they are wanted.

/// Which part of a file is wanted, and in what form.
#[derive(Clone, Copy)]
pub enum MemberChoice<'a> {
    All,
    TextOf(&'a [u8]),
    /// The member is wanted as it is, and not opened.
    BytesOf(&'a [u8]),
}

/// Where some bytes lie in the stored file.
#[derive(Clone)]
pub struct Layer {
    /// The names of the members that lead to them, joined.
    pub member: Option<Vec<u8>>,
    /// The number of each of those members in its archive, and 0 for each compressed stream.
    pub route: Vec<u64>,
    /// Otherwise they are opened only to find a member in them.
    pub is_wanted: bool,
    /// They are one message of a mailbox, which starts as a whole mailbox does.
    pub is_message: bool,
}

impl<'a> MemberChoice<'a> {
    /// `None` if all of the file is wanted.
    pub fn name(self) -> Option<&'a [u8]> {
        match self {
            Self::All => None,
            Self::TextOf(name) | Self::BytesOf(name) => Some(name),
        }
    }

    pub fn wants_bytes(self) -> bool {
        matches!(self, Self::BytesOf(_))
    }

    /// Whether `member` is the one that is wanted. `None` if it does not even lead to that one.
    pub fn matches(self, member: &[u8]) -> Option<bool> {
        let Some(name) = self.name() else { return Some(true) };
        // Archives often have `./` before every name, which people do not type.
        let wanted = without_dots(name);
        let rest = wanted.strip_prefix(&without_dots(member)[..])?;
        if rest.is_empty() || rest.starts_with(b"//") { Some(rest.is_empty()) } else { None }
    }
}

fn without_dots(name: &[u8]) -> Vec<u8> {
    let mut rest = name.strip_prefix(b"./").unwrap_or(name);
    let mut plain = Vec::new();
    while let Some(at) = memchr::memmem::find(rest, b"//./") {
        plain.extend_from_slice(&rest[..at + 2]);
        rest = &rest[at + 4..];
    }
    [&plain, rest].concat()
}

impl Layer {
    pub fn top(is_wanted: bool) -> Self {
        Self { member: None, route: Vec::new(), is_wanted, is_message: false }
    }

    pub fn depth(&self) -> usize {
        self.route.len()
    }

    pub fn inner(&self, number: u64, name: Option<&[u8]>) -> Self {
        let member = match (&self.member, name) {
            (Some(outer), Some(name)) => Some([outer, &b"//"[..], name].concat()),
            (outer, name) => name.map(<[u8]>::to_vec).or(outer.clone()),
        };
        Self {
            member,
            route: [&self.route[..], &[number]].concat(),
            is_wanted: self.is_wanted,
            is_message: false,
        }
    }
}
