//! The Internet checksum (RFC 1071). Words are summed as they lie in memory, so none is swapped.

/// A ones'-complement sum. A slice of odd length is taken to end in a zero.
#[derive(Clone, Copy, Default)]
pub struct Sum(u64);

impl Sum {
    #[inline]
    pub fn of(bytes: &[u8]) -> Self {
        Self::default().and(bytes)
    }

    /// Of the pseudo-header of TCP, UDP or ICMPv6, given the source and destination as they lie in
    /// the IP header.
    pub fn pseudo_header(addresses: &[u8], protocol: u8, len: usize) -> Self {
        Self::of(addresses).and(&[0, protocol]).and(&(len as u32).to_be_bytes())
    }

    /// For a whole payload.
    pub fn of_long(bytes: &[u8]) -> Self {
        crate::cpu::vectorised(
            #[inline(always)]
            || Self::default().and(bytes),
        )
    }

    #[inline(always)]
    pub fn and(self, bytes: &[u8]) -> Self {
        let (words, rest) = bytes.as_chunks();
        let mut last = [0; 4];
        last[..rest.len()].copy_from_slice(rest);
        let value = |word| u64::from(u32::from_ne_bytes(word));
        Self(self.0 + words.iter().copied().map(value).sum::<u64>() + value(last))
    }

    /// Takes a word back out.
    #[inline]
    pub fn without(self, [high, low]: [u8; 2]) -> Self {
        self.and(&[!high, !low])
    }

    #[inline]
    pub fn folded(self) -> [u8; 2] {
        let (half, carry) = (self.0 as u32).overflowing_add((self.0 >> 32) as u32);
        let half = half + u32::from(carry);
        let (quarter, carry) = (half as u16).overflowing_add((half >> 16) as u16);
        (quarter + u16::from(carry)).to_ne_bytes()
    }

    /// What goes in a checksum field.
    #[inline]
    pub fn checksum(self) -> [u8; 2] {
        self.folded().map(|byte| !byte)
    }

    /// Whether this is the sum of something whose checksum is right.
    #[inline]
    pub fn is_intact(self) -> bool {
        self.folded() == [0xff; 2]
    }
}
