//! Opening a snapshot that arrives in pieces, with no room needed for its bytes.
//!
//! Each call takes the snapshot's `front`: its first piece, or enough of that to hold the header.
//! The checksum at the end is not looked at, so the pieces must come by a way that damages none.

use super::Error;
use super::header::Header;
use crate::filter::Filter;
use crate::memory::overwrite;
use crate::time::from_millis;

impl Filter {
    /// An empty filter with this one's configuration, and with the tables of that snapshot.
    pub fn blank_for(&self, front: &[u8]) -> Result<Self, Error> {
        let header = Header::decode(front)?;
        if !self.can_hold(&header.config, header.tables) {
            return Err(Error::Incompatible);
        }
        let blank = self.blank()?;
        blank.extend_to(header.tables)?;
        Ok(blank)
    }

    /// Writes the bytes from `offset` of the snapshot into a result of [`Self::blank_for`]. Pieces
    /// start and end at multiples of 8.
    pub fn put_piece(&self, front: &[u8], offset: usize, piece: &[u8]) -> Result<(), Error> {
        let (piece, rest) = piece.as_chunks::<8>();
        if !offset.is_multiple_of(8) || !rest.is_empty() {
            return Err(Error::WrongLength);
        }
        // Both count words from the start of the snapshot.
        let (first, mut start) = (offset / 8, Header::len_of(front)? / 8);
        for words in self.words() {
            if let Some(words) = words.get(first.saturating_sub(start)..)
                && let Some(piece) = piece.get(start.saturating_sub(first)..)
            {
                overwrite(words, piece.iter().copied().map(u64::from_le_bytes));
            }
            start += words.len();
        }
        Ok(())
    }

    /// Call after the last piece. The snapshot was taken at least `elapsed` milliseconds ago. That
    /// dates it, so it does not matter what the clock of its machine said.
    pub fn end_pieces(&self, front: &[u8], elapsed: u64) -> Result<(), Error> {
        let (header, timing) = (Header::decode(front)?, self.timing());
        if self.settle(header.newest) != Some(header.size) {
            return Err(Error::Corrupt);
        }
        self.with_clock(|clock, now| {
            *clock = clock.of_copy(header.date, from_millis(elapsed), now)
        });
        self.set_timing(timing);
        self.turn().expire();
        Ok(())
    }
}
