//! Snapshots in binaries, and the reasons for which a snapshot is refused.

use std::io;

use cuckoo_core::snapshot::{Error, Snapshot};
use cuckoo_core::{Budget, Filter, files};
use rustler::{Atom, Binary};

use crate::lifecycle::made;
use crate::stop::{Answer, Stop};
use crate::vm::entry::export;
use crate::vm::resource::borrow;
use crate::vm::{Env, Term};
use crate::{atoms, posix, vm};

export!(export / 1 on DirtyCpu, import / 2 on DirtyCpu, from_binary / 1 on DirtyCpu);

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

pub(crate) fn done(env: Env, result: Result<(), impl Into<files::Error>>) -> Answer {
    result.map(|()| env.make(atoms::ok())).or_else(|error| refused(env, error))
}

pub(crate) fn opened(env: Env, result: Result<Filter, Error>) -> Answer {
    result.map(|filter| made(env, filter)).or_else(|error| refused(env, error))
}

pub(crate) fn refused(env: Env, error: impl Into<files::Error>) -> Answer {
    let error = match error.into() {
        files::Error::PathInUse => return Ok(env.error(atoms::in_use())),
        files::Error::JournalWithoutSnapshot => {
            return Ok(env.error(atoms::journal_without_snapshot()));
        }
        files::Error::Snapshot(error) => error,
    };
    let reason = match error {
        Error::NotASnapshot => atoms::not_a_snapshot(),
        Error::WrongLength | Error::WrongShape => atoms::invalid_data_size(),
        Error::Corrupt => atoms::corrupt(),
        Error::Incompatible => atoms::incompatible(),
        Error::LegacyExport => atoms::legacy_export(),
        Error::Io(error) => posix_name(env, &error)?,
        Error::DamagedJournal { good_len } => {
            return Ok(env.error((atoms::damaged_journal(), good_len)));
        }
        Error::UnsupportedVersion(version) => {
            return Ok(env.error((atoms::unsupported_version(), version)));
        }
        Error::OutOfMemory(error) => return Err(error.into()),
    };
    Ok(env.error(reason))
}

pub(crate) fn posix_name(env: Env, error: &io::Error) -> Result<Atom, Stop> {
    Ok(Atom::from_str(env.rustler(), posix::name(error))?)
}
