//! Reads binaries in an environment that can be cleared. In the caller's, the copies of
//! one shared binary that starts in mid-byte could add up to gigabytes.

use rustler::OwnedEnv;

use crate::vm::Term;

/// How much may gather before it is cleared.
const MOST_BYTES: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Scratch {
    env: OwnedEnv,
    bytes: usize,
}

impl Scratch {
    #[inline(never)]
    pub(super) fn with_bytes<T>(&mut self, term: Term, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
        if !term.rustler().is_binary() {
            return None;
        }
        let (len, result) = self.env.run(|env| {
            Term::from(term.rustler().in_env(env)).bytes().map(|bytes| (bytes.len(), read(bytes)))
        })?;
        self.bytes += len + 128;
        if self.bytes > MOST_BYTES {
            self.env.clear();
            self.bytes = 0;
        }
        Some(result)
    }
}
