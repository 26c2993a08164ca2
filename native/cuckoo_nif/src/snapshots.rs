//! Snapshots, in binaries and in files.

use std::io;
use std::path::Path;

use cuckoo_core::Filter;
use cuckoo_core::snapshot::Error;
use rustler::{Atom, Binary, Encoder, Env, NifResult, Term};

use crate::fault::{Fault, Handle};
use crate::{atoms, posix, vm};

#[rustler::nif(schedule = "DirtyCpu")]
fn export<'a>(env: Env<'a>, filter: Handle<'a>) -> NifResult<Binary<'a>> {
    let snapshot = filter.snapshot();
    let mut binary = vm::terms::zeroed_binary(snapshot.byte_len()).map_err(Fault::from)?;
    snapshot.write_to(binary.as_mut_slice()).expect("the binary has the snapshot's length");
    Ok(binary.release(env))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn import<'a>(env: Env<'a>, filter: Handle<'a>, bytes: Binary<'a>) -> NifResult<Term<'a>> {
    done(env, filter.import(&bytes))
}

#[rustler::nif(schedule = "DirtyCpu")]
fn from_binary<'a>(env: Env<'a>, bytes: Binary<'a>) -> NifResult<Term<'a>> {
    opened(env, Filter::from_bytes(&bytes))
}

#[rustler::nif(schedule = "DirtyIo")]
fn save<'a>(env: Env<'a>, filter: Handle<'a>, path: Binary<'a>) -> NifResult<Term<'a>> {
    done(env, as_path(&path).and_then(|path| filter.save(path)).map_err(Error::Io))
}

#[rustler::nif(schedule = "DirtyIo", name = "load")]
fn load_file<'a>(env: Env<'a>, path: Binary<'a>) -> NifResult<Term<'a>> {
    opened(env, as_path(&path).map_err(Error::Io).and_then(Filter::load))
}

fn done(env: Env, result: Result<(), Error>) -> NifResult<Term> {
    result.map(|()| atoms::ok().to_term(env)).or_else(|error| refused(env, error))
}

fn opened(env: Env, result: Result<Filter, Error>) -> NifResult<Term> {
    let wrap = |filter| (atoms::ok(), vm::resource::wrap(env, filter)).encode(env);
    result.map(wrap).or_else(|error| refused(env, error))
}

fn refused(env: Env, error: Error) -> NifResult<Term> {
    let reason = match error {
        Error::NotASnapshot => atoms::not_a_snapshot(),
        Error::WrongLength | Error::WrongShape => atoms::invalid_data_size(),
        Error::Corrupt => atoms::corrupt(),
        Error::Incompatible => atoms::incompatible(),
        Error::LegacyExport => atoms::legacy_export(),
        Error::Io(error) => Atom::from_str(env, posix::name(&error))?,
        Error::UnsupportedVersion(version) => {
            return Ok(env.error_tuple((atoms::unsupported_version(), version)));
        }
        Error::OutOfMemory(_) => return Err(Fault::OutOfMemory.into()),
    };
    Ok(env.error_tuple(reason))
}

#[cfg(unix)]
fn as_path(bytes: &[u8]) -> io::Result<&Path> {
    use std::os::unix::ffi::OsStrExt;
    Ok(Path::new(std::ffi::OsStr::from_bytes(bytes)))
}

#[cfg(not(unix))]
fn as_path(bytes: &[u8]) -> io::Result<&Path> {
    str::from_utf8(bytes).map(Path::new).map_err(|_| io::ErrorKind::InvalidInput.into())
}
