//! Feeds a [`StreamDecoder`] from a reader, starts it anew for each stream, and watches its memory.

use super::codecs::StreamDecoder;
use super::errors::{DeferredError, damaged, needs_memory, other_bytes_follow};
use std::io::{self, BufRead, ErrorKind, Read};

pub struct Decompressor<R> {
    input: R,
    codec: StreamDecoder,
    /// Makes the codec for a further stream. Without it, what follows the first is ignored.
    restart: Option<fn() -> io::Result<StreamDecoder>>,
    max_window: u64,
    phase: StreamPhase,
    is_first_stream: bool,
    empty_streams: u32,
    /// These two count within the current stream.
    consumed: u64,
    produced: u64,
    error: DeferredError,
}

/// Each stream takes time to start, which a limit on the output does not notice if they hold next to nothing.
const TINY_STREAM: u64 = 32;
const MAX_EMPTY_STREAMS: u32 = 2 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum StreamPhase {
    Feeding,
    /// The codec may hold output, which is fetched before further input can make it fail.
    Draining,
    Ended,
}

impl<R: BufRead> Decompressor<R> {
    pub fn of_one_stream(codec: StreamDecoder, input: R, max_window: usize) -> Self {
        Self {
            input,
            codec,
            restart: None,
            max_window: max_window as u64,
            phase: StreamPhase::Feeding,
            is_first_stream: true,
            empty_streams: 0,
            consumed: 0,
            produced: 0,
            error: DeferredError::default(),
        }
    }

    pub fn of_all_streams(
        start: fn() -> io::Result<StreamDecoder>,
        input: R,
        max_window: usize,
    ) -> io::Result<Self> {
        Ok(Self { restart: Some(start), ..Self::of_one_stream(start()?, input, max_window) })
    }

    /// Returns false if there is none.
    fn start_next_stream(&mut self) -> io::Result<bool> {
        let Some(restart) = self.restart else { return Ok(false) };
        self.codec.check_overrun()?;
        if !skip_zeros(&mut self.input)? {
            return Ok(false);
        }
        self.empty_streams += u32::from(self.produced < TINY_STREAM);
        if self.empty_streams > MAX_EMPTY_STREAMS {
            return Err(io::Error::new(ErrorKind::OutOfMemory, "it is made of millions of empty streams"));
        }
        self.codec = restart()?;
        self.phase = StreamPhase::Feeding;
        self.is_first_stream = false;
        self.consumed = 0;
        self.produced = 0;
        Ok(true)
    }

    fn check_memory(&self) -> io::Result<()> {
        // A window grows by doubling, so it may take twice as much as it holds.
        let window_is_too_large =
            self.produced > self.max_window / 2 && self.codec.declared_memory() > self.max_window;
        // The xz decoder remembers every block, even those that hold nothing.
        let blocks_are_too_many = matches!(self.codec, StreamDecoder::Xz(_))
            && self.consumed.saturating_sub(2 * self.produced) > self.max_window;
        if window_is_too_large || blocks_are_too_many { Err(needs_memory()) } else { Ok(()) }
    }

    /// Calls the codec once. An error of the codec is deferred.
    fn step(&mut self, output: &mut [u8]) -> io::Result<usize> {
        self.check_memory()?;
        let is_draining = self.phase == StreamPhase::Draining;
        let input = if is_draining { &[] } else { self.input.fill_buf()? };
        let is_input_over = input.is_empty() && !is_draining;
        let step = self.codec.step(input, output, is_input_over);
        self.input.consume(step.consumed);
        self.consumed += step.consumed as u64;
        self.produced += step.produced as u64;

        let is_stuck = step.consumed == 0 && step.produced == 0 && !is_draining;
        match step.has_ended {
            Ok(true) => self.phase = StreamPhase::Ended,
            Ok(false) if is_stuck && is_input_over => self.error.set(ErrorKind::UnexpectedEof.into()),
            Ok(false) if is_stuck => self.error.set(damaged()),
            Ok(false) if step.produced == output.len() => self.phase = StreamPhase::Draining,
            Ok(false) => self.phase = StreamPhase::Feeding,
            Err(error) => {
                let is_no_stream = self.produced == 0 && error.kind() == ErrorKind::InvalidData;
                self.error.set(if is_no_stream && !self.is_first_stream {
                    other_bytes_follow()
                } else {
                    error
                });
            }
        }
        Ok(step.produced)
    }
}

impl<R: BufRead> Read for Decompressor<R> {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        while !output.is_empty() {
            self.error.check()?;
            let produced = match self.phase {
                StreamPhase::Ended => match self.start_next_stream() {
                    Ok(false) => break,
                    started => started.map(|_| 0),
                },
                StreamPhase::Feeding | StreamPhase::Draining => self.step(output),
            };
            match produced {
                Ok(0) => {}
                Ok(len) => return Ok(len),
                Err(error) => self.error.set(error),
            }
        }
        Ok(0)
    }
}

/// Returns whether anything follows them.
pub fn skip_zeros(input: &mut dyn BufRead) -> io::Result<bool> {
    loop {
        let bytes = input.fill_buf()?;
        let len = bytes.len();
        let zeros = bytes.iter().take_while(|&&byte| byte == 0).count();
        input.consume(zeros);
        if zeros < len || len == 0 {
            return Ok(zeros < len);
        }
    }
}
