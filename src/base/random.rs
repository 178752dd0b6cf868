//! Streams of random numbers that depend on a seed and a number alone, and so not on threads or partitions.

/// The stream of a row or of a replicate. Each is seeded by a draw, since neighbouring seeds give related streams.
pub fn stream(seed: u64, number: usize) -> fastrand::Rng {
    /// 2^64 over the golden ratio, whose multiples spread evenly.
    const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;
    let start = fastrand::Rng::with_seed(seed).u64(..);
    fastrand::Rng::with_seed(start.wrapping_add(SPREAD.wrapping_mul(number as u64))).fork()
}
