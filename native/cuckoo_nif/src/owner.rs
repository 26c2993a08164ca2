//! What an owner does with the files at its path.

use cuckoo_core::Budget;
use cuckoo_core::snapshot::{self, Error, Found, Inspection, Saved};
use rustler::Binary;

use crate::atoms;
use crate::replica::small_binary;
use crate::snapshots::{as_path, at, opened, refused};
use crate::stop::Answer;
use crate::vm::entry::export;
use crate::vm::resource::borrow;
use crate::vm::{Env, Term};

export!(adopt / 2 on DirtyIo, inspect / 1 on DirtyIo, release / 1 on DirtyIo);
export!(begin_save / 3 on DirtyIo, finish_save / 2 on DirtyIo);
export!(end_journal / 1 on DirtyCpu, checkpoints / 2 on DirtyIo);

fn adopt<'a>(env: Env<'a>, [path, keeps_journal]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    at(env, path, |file| opened(env, file.adopt(keeps_journal.decode()?)))
}

/// `{ok, Found, Revision, HasJournal}`.
fn inspect<'a>(env: Env<'a>, [path]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    at(env, path, |file| {
        let Inspection { found, revision, has_journal } = file.inspect();
        let found = match found {
            Found::Nothing => env.make(atoms::nothing()),
            Found::Own => env.make(atoms::own()),
            Found::Foreign(stamp) => env.make((atoms::foreign(), stamp.0)),
        };
        Ok(env.make((atoms::ok(), found, revision.unwrap_or(0), has_journal)))
    })
}

fn release<'a>(env: Env<'a>, [path]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    at(env, path, |file| {
        file.release();
        Ok(env.make(atoms::ok()))
    })
}

/// A filter without a label needs no checkpoint, and is saved at once. Otherwise the answer is
/// `{begun, Label, IsWhole}`.
fn begin_save<'a>(
    env: Env<'a>,
    [filter, path, keeps_journal]: [Term<'a>; 3],
    _: &Budget,
) -> Answer<'a> {
    let filter = borrow(filter)?;
    at(env, path, |file| match file.begin_save(filter.try_turn()?, keeps_journal.decode()?) {
        Ok(save) if save.label.is_empty() => saved(env, file.finish_save(save, &[])),
        Ok(save) => {
            let answer = (atoms::begun(), small_binary(env, &save.label), save.is_whole());
            file.park(save);
            Ok(env.make(answer))
        }
        Err(error) => refused(env, error),
    })
}

/// `overtaken` if another save to the path has come in between.
fn finish_save<'a>(env: Env<'a>, [path, checkpoint]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    let checkpoint = checkpoint.decode::<Binary>()?;
    at(env, path, |file| match file.unpark() {
        Some(save) => saved(env, file.finish_save(save, &checkpoint)),
        None => Ok(env.make(atoms::overtaken())),
    })
}

/// `{ok, Bytes, IsWhole, WasForeign}`.
fn saved(env: Env, result: Result<Saved, Error>) -> Answer {
    match result {
        Ok(Saved { bytes, is_whole, was_foreign }) => {
            Ok(env.make((atoms::ok(), bytes, is_whole, was_foreign)))
        }
        Err(error) => refused(env, error),
    }
}

fn end_journal<'a>(env: Env<'a>, [filter]: [Term<'a>; 1], _: &Budget) -> Answer<'a> {
    borrow(filter)?.try_turn()?.end_journal();
    Ok(env.make(atoms::ok()))
}

/// `{ok, Checkpoints}`, the newest first.
fn checkpoints<'a>(env: Env<'a>, [path, enough]: [Term<'a>; 2], _: &Budget) -> Answer<'a> {
    let (path, enough) = (path.decode::<Binary>()?, enough.decode()?);
    match as_path(&path).map_err(Error::Io).and_then(|path| snapshot::checkpoints(path, enough)) {
        Ok(checkpoints) => {
            let binaries: Vec<_> =
                checkpoints.iter().map(|checkpoint| small_binary(env, checkpoint)).collect();
            Ok(env.make((atoms::ok(), binaries)))
        }
        Err(error) => refused(env, error),
    }
}
