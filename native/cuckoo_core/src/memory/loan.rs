//! Lending a borrowed value to other threads for the length of one call.

#![allow(unsafe_code)]

use std::ptr::NonNull;
use std::sync::PoisonError;

use super::sync::RwLock;

pub(crate) struct Loan<T>(RwLock<Option<NonNull<T>>>);

// SAFETY: a loan hands out only shared references, and so is as safe to share as `&T`.
unsafe impl<T: Sync> Send for Loan<T> {}
// SAFETY: as for `Send`.
unsafe impl<T: Sync> Sync for Loan<T> {}

impl<T> Loan<T> {
    pub(crate) fn new() -> Self {
        Self(RwLock::new(None))
    }

    /// While `during` runs, [`Self::try_with`] finds `value`.
    pub(crate) fn lend(&self, value: &T, during: impl FnOnce()) {
        /// Ends the loan, even after a panic.
        struct Recall<'a, T>(&'a Loan<T>);

        impl<T> Drop for Recall<'_, T> {
            fn drop(&mut self) {
                self.0.set(None);
            }
        }

        let _recall = Recall(self);
        self.set(Some(value.into()));
        during();
    }

    /// Uses the value that is lent, if there is one. Never waits.
    pub(crate) fn try_with<R>(&self, work: impl FnOnce(&T) -> R) -> Option<R> {
        let lent = self.0.try_read().ok()?;
        // SAFETY: the pointer is from a reference that outlives its call to `lend`, and that call
        // cannot return before it has had the write lock, and so before `lent` is dropped.
        lent.map(|value| work(unsafe { value.as_ref() }))
    }

    fn set(&self, value: Option<NonNull<T>>) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = value;
    }
}
