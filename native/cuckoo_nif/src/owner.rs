//! What an owner does with the files at its path.

use std::io;

use cuckoo_core::Budget;
use cuckoo_core::files::{Found, Inspection, Kind, Locking, OwnedFiles, Saved};
use rustler::{Binary, NifUnitEnum};

use crate::atoms;
use crate::files::{as_path, loaded, path_term};
use crate::replica::small_binary;
use crate::shared_files::SharedFiles;
use crate::snapshots::{posix_name, refused};
use crate::stop::{Answer, Stop};
use crate::vm::entry::export;
use crate::vm::resource::{self, borrow, borrow_files};
use crate::vm::{Env, Term};

export!(files / 1 on Normal, hold / 1 on Normal, lock / 1 on DirtyIo, unlock / 1 on DirtyIo);
export!(adopt / 2 on DirtyIo, inspect / 1 on DirtyIo, discard / 1 on DirtyIo);
export!(begin_save / 3 on DirtyIo, finish_save / 2 on DirtyIo, take_replaced / 1 on Normal);
export!(end_journal / 1 on DirtyCpu);

#[derive(NifUnitEnum)]
enum SaveKind {
    Snapshot,
    FirstSnapshot,
    Record,
    LastRecord,
}

fn files<'a>(env: Env<'a>, [path]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    let files = OwnedFiles::new(as_path(&path.decode::<Binary>()?).map_err(|_| Stop::BadArgument)?);
    Ok(resource::wrap_files(env, SharedFiles::new(files)))
}

fn hold<'a>(env: Env<'a>, [files]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    resource::hold_files(files).map(|()| env.make(atoms::ok()))
}

/// `ok`, `in_use`, `{impossible, Reason}`, or an error if there can be no snapshot at the path.
fn lock<'a>(env: Env<'a>, [files]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    borrow_files(files)?.with(|files| match files.lock() {
        Ok(Locking::Held) => Ok(env.make(atoms::ok())),
        Ok(Locking::InUse) => Ok(env.make(atoms::in_use())),
        Ok(Locking::Impossible(error)) => {
            Ok(env.make((atoms::impossible(), posix_name(env, &error)?)))
        }
        Err(error) => refused(env, error),
    })
}

fn unlock<'a>(env: Env<'a>, [files]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    borrow_files(files)?.with(|files| {
        files.unlock();
        Ok(env.make(atoms::ok()))
    })
}

fn adopt<'a>(env: Env<'a>, [files, keeps_journal]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    borrow_files(files)?.with(|files| loaded(env, files.adopt(keeps_journal.decode()?)))
}

/// `{Found, Revision, HasJournal}`.
fn inspect<'a>(env: Env<'a>, [files]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    borrow_files(files)?.with(|files| {
        let Inspection { found, revision, has_journal } = files.inspect();
        let found = match found {
            Found::Nothing => env.make(atoms::nothing()),
            Found::Own => env.make(atoms::own()),
            Found::Foreign(stamp) => env.make((atoms::foreign(), stamp.0)),
        };
        Ok(env.make((found, revision.unwrap_or(0), has_journal)))
    })
}

/// `{ok, Aside}`.
fn discard<'a>(env: Env<'a>, [files]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    borrow_files(files)?.with(|files| match files.discard() {
        Ok(aside) => Ok(env.make((atoms::ok(), path_term(env, &aside)))),
        Err(error) => refused(env, error),
    })
}

/// A filter without a label needs no checkpoint, and is saved at once. Otherwise the answer is
/// `{begun, Label, IsWhole}`.
fn begin_save<'a>(env: Env<'a>, [files, filter, kind]: [Term<'a>; 3], _: &Budget) -> Answer<'a> {
    let kind = match kind.decode()? {
        SaveKind::Snapshot => Kind::Snapshot,
        SaveKind::FirstSnapshot => Kind::FirstSnapshot,
        SaveKind::Record => Kind::Record,
        SaveKind::LastRecord => Kind::LastRecord,
    };
    borrow_files(files)?.with(|files| match files.begin_save(borrow(filter)?.try_turn()?, kind) {
        Ok((label, _)) if label.is_empty() => saved(env, files.finish_save(&[])),
        Ok((label, is_whole)) => {
            Ok(env.make((atoms::begun(), small_binary(env, &label), is_whole)))
        }
        Err(error) => refused(env, error),
    })
}

fn finish_save<'a>(env: Env<'a>, [files, checkpoint]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    borrow_files(files)?
        .with(|files| saved(env, files.finish_save(&checkpoint.decode::<Binary>()?)))
}

/// `{ok, Bytes, IsWhole}`.
fn saved(env: Env, result: io::Result<Saved>) -> Answer {
    match result {
        Ok(Saved { bytes, is_whole }) => Ok(env.make((atoms::ok(), bytes, is_whole))),
        Err(error) => refused(env, error),
    }
}

/// A list of at most one path.
fn take_replaced<'a>(env: Env<'a>, [files]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    borrow_files(files)?.with(|files| {
        Ok(env.make(Vec::from_iter(files.take_replaced().map(|aside| path_term(env, &aside)))))
    })
}

fn end_journal<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    borrow(filter)?.try_turn()?.end_journal();
    Ok(env.make(atoms::ok()))
}
