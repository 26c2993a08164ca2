//! Keeping the files at a path under other names, before they are replaced or removed.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use super::target::Target;
use super::{checkpoint, disk};

/// Gives the snapshot the second name `PATH.WHY-TIME`, and returns that. Its journal and checkpoint get
/// names to match. The snapshot comes first, so that no kill leaves a journal without one.
pub(super) fn keep(target: &Target, why: &str) -> io::Result<PathBuf> {
    let time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros();
    let aside = Target { path: target.beside(&format!("{why}-{time}")) };
    let files = [
        (target.path.clone(), aside.path.clone()),
        (target.journal(), aside.journal()),
        (target.beside(checkpoint::SETTLED), aside.beside(checkpoint::SETTLED)),
    ];
    for (file, name) in files.iter().filter(|(file, _)| file.is_file()) {
        fs::hard_link(file, name).or_else(|_| copy(target, file, name))?;
    }
    target.sync_folder().map(|()| aside.path)
}

/// For a file system without links. Like a link, it never replaces a file.
fn copy(target: &Target, from: &Path, to: &Path) -> io::Result<()> {
    let write =
        |mut file| io::copy(&mut File::open(from)?, &mut file).and_then(|_| disk::sync(&file));
    write(target.create(to)?).inspect_err(|_| drop(fs::remove_file(to)))
}
