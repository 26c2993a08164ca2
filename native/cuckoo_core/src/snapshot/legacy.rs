//! The exports of the Hex package `cuckoo_filter`.

use super::Error;
use crate::filter::Filter;
use crate::memory::overwrite;

/// A new filter like the legacy one `model`, with the contents of an export.
pub(super) fn read_export(model: &Filter, export: &[u8]) -> Result<Filter, Error> {
    let (words, rest) = export.as_chunks::<8>();
    if words.len() as u64 != 1 + model.config.table(0).words() || !rest.is_empty() {
        return Err(Error::WrongLength);
    }
    if !is_export(export) {
        return Err(Error::NotASnapshot);
    }
    let filter = Filter::with_offsets(model.config, model.storage.offsets())?;
    let bits = model.config.fingerprint_bits;
    let slots = words[1..].iter().map(|word| reverse_slots(u64::from_be_bytes(*word), bits));
    overwrite(filter.words()[0], slots);
    // The table is the truth: the export's count is not checked against it.
    filter.settle(0).ok_or(Error::Corrupt)?;
    Ok(filter)
}

/// An export has no header. It is a big-endian count, then enough whole words for that
/// many fingerprints.
pub(super) fn is_export(bytes: &[u8]) -> bool {
    match bytes.as_chunks::<8>() {
        ([count, table @ ..], []) => {
            !table.is_empty() && u64::from_be_bytes(*count) <= table.len() as u64 * 16
        }
        _ => false,
    }
}

/// The package packs slots from the top of a word, and this crate from the bottom.
fn reverse_slots(word: u64, bits: u32) -> u64 {
    let slot = |index| (word >> (index * bits)) & ((1 << bits) - 1);
    (0..64 / bits).fold(0, |reversed, index| (reversed << bits) | slot(index))
}
