//! Snapshots, in binaries and in files.

use std::io;
use std::path::Path;

use cuckoo_core::snapshot::{Destination, Error, Snapshot};
use cuckoo_core::{Budget, Filter};
use rustler::{Atom, Binary};

use crate::lifecycle::made;
use crate::stop::{Answer, Stop};
use crate::vm::entry::export;
use crate::vm::resource::borrow;
use crate::vm::{Env, Term};
use crate::{atoms, posix, vm};

export!(export / 1 on DirtyCpu, import / 2 on DirtyCpu, from_binary / 1 on DirtyCpu);
export!(save / 2 on DirtyIo, load / 1 on DirtyIo);

fn export<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    to_binary(env, borrow(filter)?.try_turn()?.snapshot())
}

pub(crate) fn to_binary<'a>(env: Env<'a>, snapshot: Snapshot) -> Answer<'a> {
    let mut binary = vm::zeroed_binary(snapshot.byte_len())?;
    // The binary has the snapshot's length, so only the writers' notes can fail.
    snapshot.write_to(binary.as_mut_slice()).map_err(|_| Stop::OutOfMemory)?;
    Ok(env.make(binary.release(env.rustler())))
}

fn import<'a>(env: Env<'a>, [filter, bytes]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    done(env, borrow(filter)?.try_turn()?.import(&bytes.decode::<Binary>()?))
}

fn from_binary<'a>(env: Env<'a>, [bytes]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    opened(env, Filter::from_bytes(&bytes.decode::<Binary>()?))
}

fn save<'a>(env: Env<'a>, [filter, path]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    let filter = borrow(filter)?;
    at(env, path, |file| done(env, file.save(filter.try_turn()?)))
}

/// Works on a file once no save has it.
pub(crate) fn at<'a>(
    env: Env<'a>,
    path: Term<'a>,
    work: impl FnOnce(Destination) -> Answer<'a>,
) -> Answer<'a> {
    match as_path(&path.decode::<Binary>()?).and_then(Destination::claim) {
        Ok(file) => work(file.ok_or(Stop::Busy)?),
        Err(error) => refused(env, error.into()),
    }
}

fn load<'a>(env: Env<'a>, [path]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    opened(env, as_path(&path.decode::<Binary>()?).map_err(Error::Io).and_then(Filter::load))
}

pub(crate) fn done(env: Env, result: Result<(), Error>) -> Answer {
    result.map(|()| env.make(atoms::ok())).or_else(|error| refused(env, error))
}

pub(crate) fn opened(env: Env, result: Result<Filter, Error>) -> Answer {
    result.map(|filter| made(env, filter)).or_else(|error| refused(env, error))
}

pub(crate) fn refused(env: Env, error: Error) -> Answer {
    let reason = match error {
        Error::NotASnapshot => atoms::not_a_snapshot(),
        Error::WrongLength | Error::WrongShape => atoms::invalid_data_size(),
        Error::Corrupt => atoms::corrupt(),
        Error::Incompatible => atoms::incompatible(),
        Error::LegacyExport => atoms::legacy_export(),
        Error::Io(error) => Atom::from_str(env.rustler(), posix::name(&error))?,
        Error::UnsupportedVersion(version) => {
            return Ok(env.error((atoms::unsupported_version(), version)));
        }
        Error::OutOfMemory(error) => return Err(error.into()),
    };
    Ok(env.error(reason))
}

#[cfg(unix)]
pub(crate) fn as_path(bytes: &[u8]) -> io::Result<&Path> {
    use std::os::unix::ffi::OsStrExt;
    Ok(Path::new(std::ffi::OsStr::from_bytes(bytes)))
}

#[cfg(not(unix))]
pub(crate) fn as_path(bytes: &[u8]) -> io::Result<&Path> {
    str::from_utf8(bytes).map(Path::new).map_err(|_| io::ErrorKind::InvalidInput.into())
}
