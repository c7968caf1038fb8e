//! Patches: runs of partial pieces, with a hash of the bytes that they stand for.
//!
//! An edited file mostly walks through the chunks of an earlier version in order. So a patch
//! names those chunks by their place in one of that version's lists, its *dictionary*, and
//! predicts each piece from the ones before. A dictionary only lends names: pieces point at
//! stored bytes, and chunks of the list that no piece uses are not kept alive.

use super::{Link, Piece, Target};
use crate::base::wire::{Input, Put};
use crate::base::{Id, IdMap};

/// The first byte of a patch node.
const PLAIN: u8 = 1;
const WITH_DICTIONARY: u8 = 2;

pub const MAX_PIECES: usize = 1 << 16;
pub const MAX_SIZE: u64 = 16 << 20;

// A piece's opcode. Bits 0 and 1 choose its chunk: without a flag, a number follows.
const SAME_LISTED: u8 = 1;
const NEXT_LISTED: u8 = 2;
const SAME_EXTRA: u8 = 3;
// Bits 2 and 3 give its start: without a flag, a number follows.
/// Where the last piece of this chunk ended; 0 at first.
const RESUMES: u8 = 4;
/// Further on by the bytes that came from other chunks meanwhile, as after an overwrite.
const SKIPS: u8 = 8;
/// It runs to the end of a listed chunk: without this flag, a length follows.
const TO_END: u8 = 16;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Patch {
    pub pieces: Vec<Piece>,
    pub hash: Id,
    pub dictionary: Option<Id>,
}

/// What encoder and decoder both know. Chunks are numbered through the dictionary, then the extras.
struct Model<'a> {
    listed: &'a [Link],
    last_listed: usize,
    last_extra: usize,
    /// For each chunk: where its last piece ended in it, and in the output.
    ends: Vec<(u32, u32)>,
    output: u32,
}

impl<'a> Model<'a> {
    fn new(listed: &'a [Link], extras: usize) -> Self {
        let ends = vec![(0, 0); listed.len() + extras];
        Self { listed, last_listed: 0, last_extra: listed.len(), ends, output: 0 }
    }

    fn chunk(&self, flag: u8) -> usize {
        match flag {
            SAME_LISTED => self.last_listed,
            NEXT_LISTED => self.last_listed + 1,
            _ => self.last_extra,
        }
    }

    fn start(&self, flag: u8, chunk: usize) -> u32 {
        let (end, output) = self.ends[chunk];
        if flag == RESUMES { end } else { end.wrapping_add(self.output - output) }
    }

    fn listed_len(&self, chunk: usize) -> Option<u32> {
        self.listed.get(chunk).map(|link| link.size as u32)
    }

    fn update(&mut self, chunk: usize, piece: &Piece) {
        self.output += piece.len;
        self.ends[chunk] = (piece.end(), self.output);
        *if chunk < self.listed.len() { &mut self.last_listed } else { &mut self.last_extra } = chunk;
    }
}

impl Patch {
    pub fn size(&self) -> u64 {
        self.pieces.iter().map(|piece| u64::from(piece.len)).sum()
    }

    /// `listed` is the content of the dictionary, or empty if there is none.
    pub fn encode(&self, listed: &[Link]) -> Vec<u8> {
        let chunk_at = |(at, link): (usize, &Link)| match link.target {
            Target::Chunk(id) => Some((id, at)),
            _ => None,
        };
        let mut numbers: IdMap<usize> = listed.iter().enumerate().filter_map(chunk_at).collect();
        let mut extras = Vec::new();
        for piece in &self.pieces {
            numbers.entry(piece.chunk).or_insert_with(|| {
                extras.push(piece.chunk);
                listed.len() + extras.len() - 1
            });
        }
        // Like values in separate columns compress better.
        let (mut opcodes, mut places, mut lengths) = (Vec::new(), Vec::new(), [Vec::new(), Vec::new()]);
        let mut model = Model::new(listed, extras.len());
        for piece in &self.pieces {
            let chunk = numbers[&piece.chunk];
            let which = [SAME_LISTED, NEXT_LISTED, SAME_EXTRA].into_iter().find(|&f| model.chunk(f) == chunk);
            let start = [RESUMES, SKIPS].into_iter().find(|&flag| model.start(flag, chunk) == piece.start);
            let to_end = (model.listed_len(chunk) == Some(piece.end())).then_some(TO_END);
            opcodes.push([which, start, to_end].into_iter().flatten().sum());
            which.is_none().then(|| places.number(chunk as u64));
            start.is_none().then(|| places.signed(i64::from(piece.start) - i64::from(model.ends[chunk].0)));
            to_end.is_none().then(|| lengths[usize::from(chunk >= listed.len())].number(piece.len.into()));
            model.update(chunk, piece);
        }
        let mut out = vec![if self.dictionary.is_some() { WITH_DICTIONARY } else { PLAIN }];
        self.dictionary.iter().chain([&self.hash]).for_each(|id| out.id(id));
        out.number(extras.len() as u64);
        extras.iter().for_each(|id| out.id(id));
        [&opcodes, &places, &lengths[0], &lengths[1]].into_iter().for_each(|column| out.string(column));
        out
    }

    /// The id of the list that decoding `bytes` needs.
    pub fn dictionary_of(bytes: &[u8]) -> Option<Id> {
        Input(bytes.strip_prefix(&[WITH_DICTIONARY])?).id()
    }

    pub fn decode(bytes: &[u8], listed: &[Link]) -> Option<Self> {
        let mut input = Input(bytes);
        let dictionary = match input.byte()? {
            PLAIN => None,
            WITH_DICTIONARY => Some(input.id()?),
            _ => return None,
        };
        let hash = input.id()?;
        let extras: Vec<Id> = (0..input.count()?).map(|_| input.id()).collect::<Option<_>>()?;
        let opcodes = input.string().filter(|opcodes| opcodes.len() <= MAX_PIECES)?;
        let mut places = Input(input.string()?);
        let mut lengths = [Input(input.string()?), Input(input.string()?)];
        let mut model = Model::new(listed, extras.len());
        let mut pieces = Vec::with_capacity(opcodes.len());
        for &opcode in opcodes {
            let number = match opcode & 3 {
                0 => places.u32()? as usize,
                flag => model.chunk(flag),
            };
            let chunk = match listed.get(number).map(|link| link.target) {
                Some(Target::Chunk(id)) => id,
                Some(_) => return None,
                None => *extras.get(number - listed.len())?,
            };
            let start = match opcode & !(3 | TO_END) {
                0 => places.signed()?.checked_add(model.ends[number].0.into())?.try_into().ok()?,
                flag @ (RESUMES | SKIPS) => model.start(flag, number),
                _ => return None,
            };
            let len = match opcode & TO_END {
                0 => lengths[usize::from(number >= listed.len())].u32()?,
                _ => model.listed_len(number)?.checked_sub(start)?,
            };
            start
                .checked_add(len)
                .filter(|_| len > 0 && u64::from(model.output) + u64::from(len) <= MAX_SIZE)?;
            pieces.push(Piece { chunk, start, len });
            model.update(number, &pieces[pieces.len() - 1]);
        }
        [input, places, lengths[0], lengths[1]].iter().all(Input::is_empty).then_some(Self {
            pieces,
            hash,
            dictionary,
        })
    }
}
