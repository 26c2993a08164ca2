//! A filter, or an owner's files, as a resource. rustler looks a resource's type up in a `HashMap` on every
//! call, which costs more than the lookup in the filter; here the type is a static.

use std::mem::MaybeUninit;
use std::ptr::{self, null_mut};
use std::sync::atomic::{
    AtomicPtr,
    Ordering::{AcqRel, Acquire, Release},
};
use std::sync::{Mutex, PoisonError};

use cuckoo_core::Filter;
use rustler::sys::{
    self, ErlNifEnv, ErlNifMonitor, ErlNifPid, ErlNifResourceFlags, ErlNifResourceType,
    ErlNifResourceTypeInit, c_void,
};

use super::{Env, Term};
use crate::handover::Handover;
use crate::reaper;
use crate::shared_files::SharedFiles;
use crate::stop::Stop;

#[expect(clippy::large_enum_variant, reason = "a box would cost every lookup a load")]
enum Content {
    Filter(Filter, Handover),
    Files(Box<SharedFiles>),
    /// Only in the resource that pins the library.
    Nothing,
}

// The VM aligns a resource to 8 bytes.
const _: () = assert!(align_of::<Content>() <= 8);

/// About what the VM spends on a resource besides its filter, in bytes.
pub(crate) const OVERHEAD: usize = 80 + size_of::<Handover>();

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
    // SAFETY: a callback that is null, as zeroed ones are, is not called. `env` is a callback's, the
    // name is a C string, and the last pointer may be null.
    let kind = unsafe {
        let callbacks =
            ErlNifResourceTypeInit { dtor: destroy as _, down: down as _, ..std::mem::zeroed() };
        sys::enif_open_resource_type_x(env, name, &callbacks, how, null_mut())
    };
    if !kind.is_null() {
        TYPE.store(kind.cast_mut(), Release);
    }
    !kind.is_null()
}

/// Moves the filter into a resource that the returned term owns.
pub(crate) fn wrap(env: Env, filter: Filter) -> Term {
    reaper::start();
    wrap_content(env, Content::Filter(filter, Handover::default()))
}

pub(crate) fn wrap_files(env: Env, files: SharedFiles) -> Term {
    wrap_content(env, Content::Files(Box::new(files)))
}

fn wrap_content(env: Env, content: Content) -> Term {
    // A resource that is never released keeps the VM from freeing its type, and from
    // unloading this library under the reaper thread.
    let kind = TYPE.load(Acquire);
    if PINNED_TYPE.swap(kind, AcqRel) != kind {
        allocate(Content::Nothing);
    }
    let resource = allocate(content);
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
    borrow_with_handover(term).map(|(filter, _)| filter)
}

#[inline(always)]
pub(crate) fn borrow_with_handover<'a>(term: Term<'a>) -> Result<(&'a Filter, &'a Handover), Stop> {
    match content(term) {
        Some(Content::Filter(filter, handover)) => Ok((filter, handover)),
        _ => Err(Stop::StaleFilter),
    }
}

pub(crate) fn borrow_files<'a>(term: Term<'a>) -> Result<&'a SharedFiles, Stop> {
    match content(term) {
        Some(Content::Files(files)) => Ok(files),
        _ => Err(Stop::BadArgument),
    }
}

/// Counts the calling process as a holder of the files, until it exits.
pub(crate) fn hold_files(term: Term) -> Result<(), Stop> {
    let Some(resource @ Content::Files(files)) = content(term) else {
        return Err(Stop::BadArgument);
    };
    files.add_holder();
    let (env, mut caller) = (term.env.raw, MaybeUninit::uninit());
    // SAFETY: `env` is a process's, so `enif_self` fills the pid in. The term keeps the resource alive,
    // and its type has a `down` callback. The last pointer may be null.
    let is_monitored = unsafe {
        let caller = sys::enif_self(env, caller.as_mut_ptr());
        sys::enif_monitor_process(env, ptr::from_ref(resource).cast(), caller, null_mut()) == 0
    };
    if !is_monitored {
        files.remove_holder();
    }
    Ok(())
}

#[inline(always)]
fn content<'a>(term: Term<'a>) -> Option<&'a Content> {
    content_as(term, &TYPE).or_else(|| earlier_content(term))
}

#[cold]
fn earlier_content<'a>(term: Term<'a>) -> Option<&'a Content> {
    let earlier = EARLIER_TYPES.lock().unwrap_or_else(PoisonError::into_inner);
    earlier.iter().find_map(|kind| content_as(term, kind))
}

#[inline(always)]
fn content_as<'a>(term: Term<'a>, kind: &AtomicPtr<ErlNifResourceType>) -> Option<&'a Content> {
    let mut resource = ptr::null();
    // SAFETY: a resource of this type holds a `Content`, and the term keeps it alive for 'a.
    unsafe {
        let found =
            sys::enif_get_resource(term.env.raw, term.raw, kind.load(Acquire), &mut resource);
        (found != 0).then(|| &*resource.cast::<Content>())
    }
}

unsafe extern "C" fn destroy(_: *mut ErlNifEnv, resource: *mut c_void) {
    // SAFETY: the VM calls this once, after the last reference has gone.
    if let Content::Filter(filter, _) = unsafe { resource.cast::<Content>().read() } {
        reaper::dispose(filter);
    }
}

unsafe extern "C" fn down(
    _: *mut ErlNifEnv,
    resource: *mut c_void,
    _: *const ErlNifPid,
    _: *const ErlNifMonitor,
) {
    // SAFETY: the VM keeps the resource alive during this call.
    if let Content::Files(files) = unsafe { &*resource.cast::<Content>() } {
        files.remove_holder();
    }
}
