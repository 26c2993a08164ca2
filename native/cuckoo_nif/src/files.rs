//! The calls that take a path.

use std::io;
use std::path::Path;

use cuckoo_core::Budget;
use cuckoo_core::files::{self, Checkpoints, Destination, Error, Loaded};
use rustler::Binary;

use crate::atoms;
use crate::lifecycle::made;
use crate::replica::small_binary;
use crate::snapshots::{done, refused};
use crate::stop::{Answer, Stop};
use crate::vm::entry::export;
use crate::vm::resource::borrow;
use crate::vm::{Env, Term};

export!(save / 2 on DirtyIo, load / 1 on DirtyIo, resolve / 1 on DirtyIo);
export!(last_checksums / 1 on DirtyIo, checkpoints / 2 on DirtyIo);

fn save<'a>(env: Env<'a>, [filter, path]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    let filter = borrow(filter)?;
    at(env, path, Destination::claim, |file| {
        done(env, file.ok_or(Stop::Busy)?.save(filter.try_turn()?))
    })
}

fn load<'a>(env: Env<'a>, [path]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    at(env, path, Loaded::read, |read| loaded(env, Ok(read)))
}

/// `{Made, IgnoredBytes}`.
pub(crate) fn loaded(env: Env, result: Result<Loaded, Error>) -> Answer {
    match result {
        Ok(Loaded { filter, ignored, .. }) => Ok(env.make((made(env, filter), ignored))),
        Err(error) => refused(env, error),
    }
}

/// `{ok, Target}`.
fn resolve<'a>(env: Env<'a>, [path]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    at(env, path, files::resolve, |target| Ok(env.make((atoms::ok(), path_term(env, &target)))))
}

/// `{ok, OfSnapshot, OfJournal}`.
fn last_checksums<'a>(env: Env<'a>, [path]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    at(env, path, files::last_checksums, |[snapshot, journal]| {
        Ok(env.make((atoms::ok(), snapshot, journal)))
    })
}

/// `{ok, OfRecords, OfSnapshot}`.
fn checkpoints<'a>(env: Env<'a>, [path, enough]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    let enough = enough.decode()?;
    let binary = |bytes: &Vec<u8>| small_binary(env, bytes);
    at(
        env,
        path,
        |path| Checkpoints::read(path, enough),
        |Checkpoints { of_records, of_snapshot }| {
            let of_records = Vec::from_iter(of_records.iter().map(binary));
            Ok(env.make((atoms::ok(), of_records, Vec::from_iter(of_snapshot.iter().map(binary)))))
        },
    )
}

/// Does `work` at a path. Unless that fails, `answer` gets its result.
fn at<'a, T, E: Into<Error> + From<io::Error>>(
    env: Env<'a>,
    path: Term<'a>,
    work: impl FnOnce(&Path) -> Result<T, E>,
    answer: impl FnOnce(T) -> Answer<'a>,
) -> Answer<'a> {
    let result = as_path(&path.decode::<Binary>()?).map_err(E::from).and_then(work);
    result.map_or_else(|error| refused(env, error), answer)
}

pub(crate) fn path_term<'a>(env: Env<'a>, path: &Path) -> Term<'a> {
    small_binary(env, path.as_os_str().as_encoded_bytes())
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
