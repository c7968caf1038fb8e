//! The bars of a chart.

/// A bar that is `width` cells long for `most`. It is rounded up, so that only nothing at all gets none.
pub fn bar(bytes: u64, most: u64, width: usize) -> String {
    "#".repeat((u128::from(bytes) * width as u128).div_ceil(most.max(1).into()) as usize)
}
