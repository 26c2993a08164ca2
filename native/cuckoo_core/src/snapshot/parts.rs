//! A fixed filter's elements in parts, by which another takes them in with no whole copy on either side.
//!
//! A part has the elements whose fingerprints leave one remainder. Moving an element does not
//! change that, so parts from different moments miss none that stays.
//!
//! A part is a list of chunks, and members of a cluster depend on their bytes. A chunk starts with a
//! slot's number, in 8 bytes. Each entry then has a byte to add to that number, what that slot holds
//! in as few bytes as its width needs, and with generations a byte for its age. All are little-endian.
//! An entry that holds 0 only bridges a gap.

use crate::clock::Date;
use crate::filter::storage::dispatch;
use crate::filter::{Filter, MergeError, Turn};
use crate::locking::{Hold, Recording};
use crate::memory::OutOfMemory;
use crate::plan::Config;
use crate::table::layout::low_bits;
use crate::time::{Now, from_millis};

const CHUNK_BYTES: usize = 512 << 10;

/// Some of a filter's elements, at one moment.
pub struct Part {
    /// For [`Filter::absorb_chunk`].
    pub chunks: Vec<Vec<u8>>,
    /// That moment, if the filter's time is kept.
    pub date: Option<Date>,
}

/// What tells the ages in a part that comes from another machine.
#[derive(Clone, Copy, Debug)]
pub struct Provenance {
    /// The part's date.
    pub date: Date,
    /// That machine's wall clock as of now, in milliseconds.
    pub wall: i64,
    /// The milliseconds between that filter's rotations.
    pub period: u64,
}

/// The bytes of an entry's value, and of all of it.
fn entry_lens(config: &Config) -> (usize, usize) {
    let value = config.table(0).slot_bits().div_ceil(8) as usize;
    (value, 1 + value + usize::from(config.generations.is_some()))
}

struct Writer<'a> {
    config: &'a Config,
    chunks: Vec<Vec<u8>>,
    /// The slot of the last entry.
    last: u64,
}

impl Writer<'_> {
    fn push(&mut self, slot: u64, value: u64) -> Result<(), OutOfMemory> {
        let (value_len, len) = entry_lens(self.config);
        loop {
            let Some(chunk) =
                self.chunks.last_mut().filter(|chunk| chunk.len() + len <= CHUNK_BYTES)
            else {
                let mut chunk = Vec::new();
                chunk.try_reserve_exact(CHUNK_BYTES).map_err(|_| OutOfMemory)?;
                chunk.extend(slot.to_le_bytes());
                self.chunks.push(chunk);
                self.last = slot;
                continue;
            };
            let gap = (slot - self.last).min(u8::MAX.into());
            self.last += gap;
            let mut entry = [gap as u8, 0, 0, 0, 0, 0, 0, 0, 0, 0];
            if self.last == slot {
                entry[1..=value_len].copy_from_slice(&value.to_le_bytes()[..value_len]);
            }
            chunk.extend(&entry[..len]);
            if self.last == slot {
                return Ok(());
            }
        }
    }
}

/// Each entry with its slot's number.
fn numbered<E: AsRef<[u8]>>(
    start: [u8; 8],
    entries: impl Iterator<Item = E>,
) -> impl Iterator<Item = (u64, E)> {
    entries.scan(u64::from_le_bytes(start), |slot, entry| {
        *slot = slot.saturating_add(entry.as_ref()[0].into());
        Some((*slot, entry))
    })
}

impl Turn<'_> {
    /// One of `count` parts, which is a power of two up to 8. Writers go on.
    ///
    /// # Panics
    /// If the filter grows.
    pub fn part(self, index: u64, count: u64) -> Result<Part, OutOfMemory> {
        let Self { filter, gate } = self;
        let config = &filter.config;
        assert!(!config.grows() && count.is_power_of_two() && count <= 8);
        let describe = |_, _: &Hold| (filter.newest(), filter.date());
        let (recording, (newest, date)) = Recording::begin(gate, || filter.words(), describe);

        let (bits, mut writer) =
            (config.table(0).slot_bits(), Writer { config, chunks: Vec::new(), last: 0 });
        let (mut slot, mut pending, mut pending_bits) = (0, 0u128, 0);
        recording.read_array(0, |_, words| {
            for &word in words {
                pending |= u128::from(word) << pending_bits;
                pending_bits += 64;
                while pending_bits >= bits {
                    let value = pending as u64 & low_bits(bits);
                    if value & (count - 1) == index && value != 0 {
                        writer.push(slot, value)?;
                    }
                    (slot, pending, pending_bits) =
                        (slot + 1, pending >> bits, pending_bits - bits);
                }
            }
            Ok::<_, OutOfMemory>(())
        })?;

        if let Some(generations) = config.generations {
            let (tag_bits, len) = (u64::from(config.tag_bits()), entry_lens(config).1);
            let chunks = writer.chunks.iter_mut().filter_map(|chunk| chunk.split_first_chunk_mut());
            let mut entries = chunks
                .flat_map(|(start, entries)| numbered(*start, entries.chunks_exact_mut(len)))
                .peekable();
            recording.read_array(1, |first, words| {
                let word_of = |slot: u64| words.get((slot * tag_bits / 64) as usize - first);
                while let Some(word) = entries.peek().and_then(|&(slot, _)| word_of(slot))
                    && let Some((slot, entry)) = entries.next()
                {
                    let tag = word >> (slot * tag_bits % 64);
                    entry[len - 1] = (newest.wrapping_sub(tag) % u64::from(generations)) as u8;
                }
                Ok::<_, OutOfMemory>(())
            })?;
        }
        Ok(Part { chunks: writer.chunks, date })
    }
}

impl Filter {
    /// As [`Filter::absorb`], for a chunk of a compatible filter, from its entry numbered `first`.
    pub fn absorb_chunk(
        &self,
        chunk: &[u8],
        first: u64,
        provenance: Option<Provenance>,
    ) -> Result<(), MergeError> {
        let (config, (value_len, len)) = (&self.config, entry_lens(&self.config));
        let (start, entries) = chunk.split_first_chunk().ok_or(MergeError::Incompatible)?;
        let decoded = || {
            numbered(*start, entries.chunks_exact(len)).map(|(slot, entry)| {
                let (value, age) = entry[1..].split_at(value_len);
                let value = value.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte));
                (slot, value, age.first().map_or(0, |&age| age.into()))
            })
        };
        let (slots, largest) = (self.slots(), low_bits(config.table(0).slot_bits()));
        if entries.len() % len != 0
            || decoded().any(|(slot, value, _)| slot >= slots || value > largest)
        {
            return Err(MergeError::Incompatible);
        }
        let wanted = (0..).zip(decoded()).filter(|&(place, _)| place >= first);
        let theirs = self.with_clock(|own, now| match provenance {
            Some(Provenance { date, wall, period }) => {
                own.of_member(date, period, Now { wall: from_millis(wall), ..now })
            }
            None => own.undated(now),
        });
        dispatch!(self, table => {
            let elements = wanted.filter_map(|(place, (slot, value, age))| Some((place, table.home_of(slot, value)?.1, age)));
            self.add_all(table, elements, first, theirs)
        }, _ => Err(MergeError::Growing))
    }
}
