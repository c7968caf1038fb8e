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
const CHUNK_BITS: u8 = 3;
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
    /// The fingerprint of the bytes that the pieces add up to.
    pub hash: Id,
    /// The list node whose chunks the pieces may name by number.
    pub dictionary: Option<Id>,
}

/// What encoder and decoder both know, and predict the next piece from. Chunks are numbered through
/// the dictionary, and then through the *extras*, which the patch names itself.
struct PiecePredictor<'a> {
    listed: &'a [Link],
    last_listed: usize,
    last_extra: usize,
    /// For each chunk, where its last piece ended.
    ends: Vec<PieceEnd>,
    /// The bytes that the pieces so far stand for.
    output: u32,
}

#[derive(Clone, Copy, Default)]
struct PieceEnd {
    in_chunk: u32,
    in_output: u32,
}

impl<'a> PiecePredictor<'a> {
    fn new(listed: &'a [Link], extras: usize) -> Self {
        let ends = vec![PieceEnd::default(); listed.len() + extras];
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
        let end = self.ends[chunk];
        if flag == RESUMES { end.in_chunk } else { end.in_chunk.wrapping_add(self.output - end.in_output) }
    }

    fn is_listed(&self, chunk: usize) -> bool {
        chunk < self.listed.len()
    }

    fn listed_len(&self, chunk: usize) -> Option<u32> {
        Some(self.listed.get(chunk)?.size as u32)
    }

    fn update(&mut self, chunk: usize, piece: &Piece) {
        self.output += piece.len;
        self.ends[chunk] = PieceEnd { in_chunk: piece.end(), in_output: self.output };
        if self.is_listed(chunk) {
            self.last_listed = chunk;
        } else {
            self.last_extra = chunk;
        }
    }
}

/// The encoded pieces. Like values lie in one column, where they compress better.
#[derive(Default)]
struct PieceColumns {
    opcodes: Vec<u8>,
    /// The chunks and starts that were not predicted.
    places: Vec<u8>,
    listed_lengths: Vec<u8>,
    extra_lengths: Vec<u8>,
}

impl PieceColumns {
    /// Adds a piece of the chunk with the number `chunk`.
    fn push(&mut self, predictor: &PiecePredictor, chunk: usize, piece: &Piece) {
        let mut opcode = 0;
        match [SAME_LISTED, NEXT_LISTED, SAME_EXTRA].into_iter().find(|&flag| predictor.chunk(flag) == chunk)
        {
            Some(flag) => opcode |= flag,
            None => self.places.number(chunk as u64),
        }
        match [RESUMES, SKIPS].into_iter().find(|&flag| predictor.start(flag, chunk) == piece.start) {
            Some(flag) => opcode |= flag,
            None => self.places.signed(i64::from(piece.start) - i64::from(predictor.start(RESUMES, chunk))),
        }
        if predictor.listed_len(chunk) == Some(piece.end()) {
            opcode |= TO_END;
        } else if predictor.is_listed(chunk) {
            self.listed_lengths.number(piece.len.into());
        } else {
            self.extra_lengths.number(piece.len.into());
        }
        self.opcodes.push(opcode);
    }
}

impl Patch {
    pub fn size(&self) -> u64 {
        self.pieces.iter().map(|piece| u64::from(piece.len)).sum()
    }

    /// `listed` is the content of the dictionary, or empty if there is none.
    pub fn encode(&self, listed: &[Link]) -> Vec<u8> {
        let mut numbers = IdMap::with_capacity_and_hasher(listed.len(), Default::default());
        for (number, link) in listed.iter().enumerate() {
            if let Target::Chunk(id) = link.target {
                numbers.insert(id, number);
            }
        }
        let mut extras = Vec::new();
        for piece in &self.pieces {
            numbers.entry(piece.chunk).or_insert_with(|| {
                extras.push(piece.chunk);
                listed.len() + extras.len() - 1
            });
        }
        let mut columns = PieceColumns::default();
        let mut predictor = PiecePredictor::new(listed, extras.len());
        for piece in &self.pieces {
            let chunk = numbers[&piece.chunk];
            columns.push(&predictor, chunk, piece);
            predictor.update(chunk, piece);
        }

        let mut out = Vec::new();
        match &self.dictionary {
            Some(dictionary) => {
                out.push(WITH_DICTIONARY);
                out.id(dictionary);
            }
            None => out.push(PLAIN),
        }
        out.id(&self.hash);
        out.number(extras.len() as u64);
        for extra in &extras {
            out.id(extra);
        }
        out.string(&columns.opcodes);
        out.string(&columns.places);
        out.string(&columns.listed_lengths);
        out.string(&columns.extra_lengths);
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
        let mut extras = Vec::new();
        for _ in 0..input.count()? {
            extras.push(input.id()?);
        }
        let opcodes = input.string()?;
        let mut places = Input(input.string()?);
        let mut listed_lengths = Input(input.string()?);
        let mut extra_lengths = Input(input.string()?);
        if opcodes.len() > MAX_PIECES || !input.is_empty() {
            return None;
        }

        let mut predictor = PiecePredictor::new(listed, extras.len());
        let mut pieces = Vec::with_capacity(opcodes.len());
        for &opcode in opcodes {
            let number = match opcode & CHUNK_BITS {
                0 => places.u32()? as usize,
                flag => predictor.chunk(flag),
            };
            let chunk = match listed.get(number) {
                Some(Link { target: Target::Chunk(id), .. }) => *id,
                Some(_) => return None,
                None => *extras.get(number - listed.len())?,
            };
            let start = match opcode & !(CHUNK_BITS | TO_END) {
                0 => {
                    places.signed()?.checked_add(predictor.start(RESUMES, number).into())?.try_into().ok()?
                }
                flag @ (RESUMES | SKIPS) => predictor.start(flag, number),
                _ => return None,
            };
            let len = if opcode & TO_END != 0 {
                predictor.listed_len(number)?.checked_sub(start)?
            } else if predictor.is_listed(number) {
                listed_lengths.u32()?
            } else {
                extra_lengths.u32()?
            };
            let size = u64::from(predictor.output) + u64::from(len);
            if len == 0 || size > MAX_SIZE || start.checked_add(len).is_none() {
                return None;
            }
            let piece = Piece { chunk, start, len };
            predictor.update(number, &piece);
            pieces.push(piece);
        }
        let is_used_up = places.is_empty() && listed_lengths.is_empty() && extra_lengths.is_empty();
        is_used_up.then_some(Self { pieces, hash, dictionary })
    }
}
