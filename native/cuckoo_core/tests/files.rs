//! What a save does to the file that it replaces, and to its folder.

mod support;

use std::fs;
#[cfg(unix)]
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::Path;

use cuckoo_core::Options;
use cuckoo_core::files::{Destination, Error, Loaded, Locking, OwnedFiles};
use support::*;
use xxhash_rust::xxh3::xxh3_64;

fn save(path: &Path) -> Result<(), Error> {
    Destination::claim(path)?.unwrap().save(new(Options::new(10)).turn())
}

#[test]
fn save_removes_what_a_killed_save_left_and_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let prefix = format!(".cuckoo-{:016x}-", xxh3_64(b"filter"));
    let [abandoned, live, other] =
        [format!("{prefix}1.tmp"), format!("{prefix}2.tmp"), "other.tmp".into()].map(|name| {
            fs::write(folder.path().join(&name), "partial").unwrap();
            folder.path().join(name)
        });
    let lock = fs::File::open(&live).unwrap();
    lock.lock().unwrap();
    save(&folder.path().join("filter")).unwrap();
    assert_eq!([abandoned.exists(), live.exists(), other.exists()], [false, true, true]);
}

#[cfg(unix)]
#[test]
fn save_keeps_a_link_and_the_permissions() {
    let folder = tempfile::tempdir().unwrap();
    let [file, link] = ["file", "link"].map(|name| folder.path().join(name));
    fs::write(&file, "earlier").unwrap();
    fs::set_permissions(&file, fs::Permissions::from_mode(0o600)).unwrap();
    symlink(&file, &link).unwrap();
    save(&link).unwrap();
    assert!(link.is_symlink() && Loaded::read(&file).is_ok());
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
}

#[cfg(unix)]
#[test]
fn save_writes_the_target_of_links_that_lead_nowhere_yet() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name| folder.path().join(name);
    ["data", "volume"].into_iter().for_each(|name| fs::create_dir(at(name)).unwrap());
    for (target, link) in [
        ("../volume/latest", "data/seen"),
        ("seen", "volume/latest"),
        ("loop", "loop"),
        ("no/seen", "astray"),
    ] {
        symlink(target, at(link)).unwrap();
    }
    save(&at("data/seen")).unwrap();
    assert!(
        at("data/seen").is_symlink()
            && at("volume/latest").is_symlink()
            && Loaded::read(&at("volume/seen")).is_ok()
    );
    assert!(
        ["loop", "astray"]
            .into_iter()
            .all(|link| save(&at(link)).is_err() && at(link).is_symlink())
    );
}

#[cfg(unix)]
#[test]
fn save_keeps_the_owner_and_the_group() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("file");
    fs::write(&path, "earlier").unwrap();
    // Only root can give a file away.
    let _ = chown(&path, Some(1234), Some(5678));
    let owner = || fs::metadata(&path).map(|file| (file.uid(), file.gid())).unwrap();
    let before = owner();
    save(&path).unwrap();
    assert_eq!(owner(), before);
}

#[test]
fn a_save_to_a_file_that_is_being_saved_is_told_to_wait() {
    let folder = tempfile::tempdir().unwrap();
    let claim = |name| Destination::claim(&folder.path().join(name)).unwrap();
    let first = claim("file");
    assert!(first.is_some() && claim("./file").is_none() && claim("other").is_some());
    drop(first);
    assert!(claim("file").is_some());
}

#[test]
fn a_path_has_one_owner_and_takes_no_other_save() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("new/newer/file");
    let [mut first, mut second] = [(); 2].map(|()| OwnedFiles::new(&path));
    assert!(matches!(
        [first.lock(), first.lock(), second.lock()],
        [Ok(Locking::Held), Ok(Locking::Held), Ok(Locking::InUse)]
    ));
    assert!(matches!(save(&path), Err(Error::PathInUse)));
    first.unlock();
    save(&path).unwrap();
    assert!(matches!(second.lock(), Ok(Locking::Held)) && Loaded::read(&path).is_ok());
}

#[cfg(unix)]
#[test]
fn a_lock_is_beside_the_target_of_a_link_and_is_taken_again_if_it_was_deleted() {
    let folder = tempfile::tempdir().unwrap();
    let [file, link, lock] = ["file", "link", "file.lock"].map(|name| folder.path().join(name));
    symlink(&file, &link).unwrap();
    let [mut first, mut second] = [&link, &file].map(|path| OwnedFiles::new(path));
    assert!(matches!([first.lock(), second.lock()], [Ok(Locking::Held), Ok(Locking::InUse)]));
    fs::remove_file(lock).unwrap();
    assert!(matches!([second.lock(), first.lock()], [Ok(Locking::Held), Ok(Locking::InUse)]));
}
