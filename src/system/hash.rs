//! Hashing that is the same in every process and build.

/// Spreads the bits of a key.
#[inline]
pub fn mix(key: u64) -> u64 {
    let product = u128::from(key ^ 0x2d35_8dcc_aa6c_78a5) * 0x9e37_79b9_7f4a_7c15;
    ((product >> 64) as u64 ^ product as u64).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

/// Maps a mixed key evenly onto `0..count`.
#[inline]
pub fn spread(mixed: u64, count: usize) -> usize {
    ((u128::from(mixed) * count as u128) >> 64) as usize
}

/// Mixes bytes into a key.
pub fn mix_bytes(key: u64, bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(key, |key, &byte| mix(key ^ u64::from(byte)))
}
