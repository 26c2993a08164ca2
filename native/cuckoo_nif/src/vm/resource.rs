//! A filter as a resource. rustler looks a resource's type up in a `HashMap` on every
//! call, which costs more than the lookup in the filter; here the type is a static.

use std::ptr::{self, null_mut};
use std::sync::atomic::{
    AtomicPtr,
    Ordering::{AcqRel, Acquire, Release},
};
use std::sync::{Mutex, PoisonError};

use cuckoo_core::Filter;
use rustler::sys::{self, ErlNifEnv, ErlNifResourceFlags, ErlNifResourceType, c_void};

use super::{Env, Term};
use crate::reaper;
use crate::stop::Stop;

/// What a resource holds. `None` only in the one that pins the library.
type Content = Option<Filter>;

// The VM aligns a resource to 8 bytes.
const _: () = assert!(align_of::<Content>() <= 8);

/// About what the VM spends on a resource besides its content, in bytes.
pub(crate) const OVERHEAD: usize = 80;

/// Set before any NIF can run.
static TYPE: AtomicPtr<ErlNifResourceType> = AtomicPtr::new(null_mut());
/// `TYPE`, once it has a resource.
static PINNED_TYPE: AtomicPtr<ErlNifResourceType> = AtomicPtr::new(null_mut());
/// The types from before the module was last purged and loaded again. Their filters live on.
static EARLIER_TYPES: Mutex<Vec<AtomicPtr<ErlNifResourceType>>> = Mutex::new(Vec::new());

/// Registers the resource type, when no earlier code of the module exists.
pub(super) fn create_type(env: rustler::Env) -> bool {
    let is_open = open_type(env, ErlNifResourceFlags::ERL_NIF_RT_CREATE);
    let earlier = PINNED_TYPE.swap(null_mut(), AcqRel);
    if !earlier.is_null() {
        EARLIER_TYPES.lock().unwrap_or_else(PoisonError::into_inner).push(earlier.into());
    }
    is_open
}

/// Inherits the filters of the module's earlier code, but only if that ran this very
/// library: another build may lay a filter out differently.
pub(super) fn take_type_over(env: rustler::Env) -> bool {
    !TYPE.load(Acquire).is_null() && open_type(env, ErlNifResourceFlags::ERL_NIF_RT_TAKEOVER)
}

fn open_type(env: rustler::Env, how: ErlNifResourceFlags) -> bool {
    let (env, name) = (env.as_c_arg(), c"cuckoo_filter".as_ptr());
    // SAFETY: `env` is a callback's, the name is a C string, and both null pointers are allowed.
    let kind = unsafe {
        sys::enif_open_resource_type(env, ptr::null(), name, Some(destroy), how, null_mut())
    };
    if !kind.is_null() {
        TYPE.store(kind.cast_mut(), Release);
    }
    !kind.is_null()
}

/// Moves the filter into a resource that the returned term owns.
pub(crate) fn wrap(env: Env, filter: Filter) -> Term {
    // A resource that is never released keeps the VM from freeing its type, and from
    // unloading this library under the reaper thread.
    let kind = TYPE.load(Acquire);
    if PINNED_TYPE.swap(kind, AcqRel) != kind {
        allocate(None);
    }
    reaper::start();
    let resource = allocate(Some(filter));
    // SAFETY: `resource` is live, and the term takes a reference before ours is released.
    unsafe {
        let term = Term::new(env, sys::enif_make_resource(env.raw, resource));
        sys::enif_release_resource(resource);
        term
    }
}

fn allocate(content: Content) -> *mut c_void {
    // SAFETY: the type is open, and the VM returns memory of that size or does not return.
    unsafe {
        let resource = sys::enif_alloc_resource(TYPE.load(Acquire), size_of::<Content>());
        resource.cast::<Content>().write(content);
        resource
    }
}

/// The filter of a term, borrowed: no reference count is touched.
#[inline(always)]
pub(crate) fn borrow<'a>(term: Term<'a>) -> Result<&'a Filter, Stop> {
    borrow_as(term, &TYPE).or_else(|| borrow_earlier(term)).ok_or(Stop::StaleFilter)
}

#[cold]
fn borrow_earlier<'a>(term: Term<'a>) -> Option<&'a Filter> {
    let earlier = EARLIER_TYPES.lock().unwrap_or_else(PoisonError::into_inner);
    earlier.iter().find_map(|kind| borrow_as(term, kind))
}

#[inline(always)]
fn borrow_as<'a>(term: Term<'a>, kind: &AtomicPtr<ErlNifResourceType>) -> Option<&'a Filter> {
    let mut resource = ptr::null();
    // SAFETY: a resource of this type holds a `Content`, and the term keeps it alive for 'a.
    unsafe {
        let found =
            sys::enif_get_resource(term.env.raw, term.raw, kind.load(Acquire), &mut resource);
        if found == 0 { None } else { (*resource.cast::<Content>()).as_ref() }
    }
}

unsafe extern "C" fn destroy(_: *mut ErlNifEnv, resource: *mut c_void) {
    // SAFETY: the VM calls this once, after the last reference has gone.
    if let Some(filter) = unsafe { resource.cast::<Content>().read() } {
        reaper::dispose(filter);
    }
}
