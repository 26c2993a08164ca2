//! What the VM calls to load the library: `rustler::init!`, plus the upgrade callback that
//! it lacks. Without one, recompiling the Erlang module in a shell would leave it unloadable.

use rustler::codegen_runtime::inventory;
use rustler::sys::{ErlNifEntry, ErlNifEnv, ErlNifTerm, c_int, c_void};
use rustler::{Env, Nif, Term};

use super::resource;

#[cfg(not(windows))]
#[unsafe(no_mangle)]
extern "C" fn nif_init() -> *const ErlNifEntry {
    // SAFETY: on macOS this looks up the VM's functions, always with the same result.
    unsafe { rustler::sys::internal_write_symbols() };
    entry()
}

#[cfg(windows)]
#[unsafe(no_mangle)]
unsafe extern "C" fn nif_init(callbacks: *mut rustler::sys::DynNifCallbacks) -> *const ErlNifEntry {
    // SAFETY: the VM passes the table of its functions, always the same one.
    unsafe { rustler::sys::internal_set_symbols(callbacks) };
    entry()
}

fn entry() -> &'static ErlNifEntry {
    let functions = inventory::iter::<Nif>().map(Nif::get_def).collect::<Vec<_>>().leak();
    let entry = ErlNifEntry::new(c"cuckoo_filter_nif", functions, load);
    Box::leak(Box::new(ErlNifEntry { upgrade: Some(upgrade), ..entry }))
}

unsafe extern "C" fn load(env: *mut ErlNifEnv, _: *mut *mut c_void, version: ErlNifTerm) -> c_int {
    // SAFETY: the VM passes a live environment and one of its terms.
    unsafe { start(env, version, resource::create_type) }
}

unsafe extern "C" fn upgrade(
    env: *mut ErlNifEnv,
    _: *mut *mut c_void,
    _: *mut *mut c_void,
    version: ErlNifTerm,
) -> c_int {
    // SAFETY: the VM passes a live environment and one of its terms.
    unsafe { start(env, version, resource::take_type_over) }
}

/// The version of the application that this library was built with.
fn our_version() -> Option<&'static str> {
    let (_, rest) = include_str!("../../../../src/cuckoo_filter.app.src").split_once("{vsn, ")?;
    rest.split('"').nth(1)
}

/// Refuses an Erlang module of another version, which may disagree about any call.
///
/// # Safety
/// `env` is the environment of a load or upgrade callback, and `version` is its term.
unsafe fn start(env: *mut ErlNifEnv, version: ErlNifTerm, open_type: fn(Env) -> bool) -> c_int {
    // SAFETY: the caller's promise.
    let version = unsafe { Term::new(Env::new(&(), env), version) };
    let is_ours = super::Term::from(version).bytes() == our_version().map(str::as_bytes);
    c_int::from(!(is_ours && open_type(version.get_env())))
}
