//! The Reed-Solomon code. Its rate is fixed here, because the crate's own choice could change.

use crate::base::{Error, Result};
use reed_solomon_simd::engine::DefaultEngine;
use reed_solomon_simd::rate::{HighRateDecoder, HighRateEncoder, RateDecoder, RateEncoder};

fn failed(error: reed_solomon_simd::Error) -> Error {
    Error::Failed(format!("cannot compute parity: {error}"))
}

/// The recovery rows for `data`, whose rows have one length, a multiple of 64 bytes.
pub(super) fn encode(data: &[Vec<u8>], recovery_rows: usize) -> Result<Vec<Vec<u8>>> {
    let mut encoder =
        HighRateEncoder::new(data.len(), recovery_rows, data[0].len(), DefaultEngine::new(), None)
            .map_err(failed)?;
    for row in data {
        encoder.add_original_shard(row).map_err(failed)?;
    }
    let encoded = encoder.encode().map_err(failed)?;
    Ok(encoded.recovery_iter().map(<[u8]>::to_vec).collect())
}

/// A block that was worked out from the others in its column.
pub(super) struct RecoveredBlock {
    pub row: usize,
    pub bytes: Vec<u8>,
}

/// The lost blocks among the first `data_rows` of `column`. Gives none if too many are lost.
pub(super) fn decode(column: &[Option<&[u8]>], data_rows: usize) -> Result<Vec<RecoveredBlock>> {
    let intact: Vec<_> = column.iter().flatten().collect();
    if intact.len() < data_rows {
        return Ok(Vec::new());
    }
    let recovery_rows = column.len() - data_rows;
    let mut decoder =
        HighRateDecoder::new(data_rows, recovery_rows, intact[0].len(), DefaultEngine::new(), None)
            .map_err(failed)?;
    for (row, block) in column.iter().enumerate() {
        match block {
            Some(block) if row < data_rows => decoder.add_original_shard(row, block).map_err(failed)?,
            Some(block) => decoder.add_recovery_shard(row - data_rows, block).map_err(failed)?,
            None => {}
        }
    }
    let decoded = decoder.decode().map_err(failed)?;
    Ok(decoded
        .restored_original_iter()
        .map(|(row, bytes)| RecoveredBlock { row, bytes: bytes.to_vec() })
        .collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(count: usize) -> Vec<Vec<u8>> {
        let mut stream = blake3::Hasher::new().finalize_xof();
        let mut rows = vec![vec![0; 128]; count];
        for row in &mut rows {
            stream.fill(row);
        }
        rows
    }

    /// Stored parity is of no use to a release that computes another.
    #[test]
    fn the_code_has_not_changed() {
        let digest = |data, recovery| {
            blake3::hash(&encode(&rows(data), recovery).unwrap().concat()).to_hex()[..16].to_string()
        };
        assert_eq!(
            [digest(160, 16), digest(3, 5), digest(1, 2)],
            ["7ce6822e6c7338c9", "b87617795ba55467", "eb4a833a9d1f6f51"]
        );
    }

    #[test]
    fn any_blocks_up_to_the_number_of_recovery_rows_come_back_and_no_more() {
        let mut random = fastrand::Rng::with_seed(1);
        for (data_rows, recovery_rows) in [(160, 16), (3, 5), (1, 2), (40, 9)] {
            let data = rows(data_rows);
            let all = [data.clone(), encode(&data, recovery_rows).unwrap()].concat();
            for count in [1, recovery_rows, recovery_rows + 1] {
                let mut column: Vec<_> = all.iter().map(|row| Some(&row[..])).collect();
                for row in random.choose_multiple(0..all.len(), count) {
                    column[row] = None;
                }
                let recovered = decode(&column, data_rows).unwrap();
                let lost = column[..data_rows].iter().filter(|block| block.is_none()).count();
                assert_eq!(recovered.len(), if count <= recovery_rows { lost } else { 0 });
                assert!(recovered.iter().all(|block| block.bytes == data[block.row]));
            }
        }
    }
}
