//! A snapshot with its journal is the filter as it was at one save, or is refused.

mod support;

use std::cell::{RefCell, RefMut};
use std::fs;
use std::path::PathBuf;

use cuckoo_core::files::{self, Checkpoints, Destination, Kind, Loaded, OwnedFiles, Saved};
use cuckoo_core::snapshot::Error;
use cuckoo_core::{
    Budget, Config, Date, Filter, Legacy, LegacyVersion, MILLI, Now, Op, Options, Timing,
};
use proptest::prelude::*;
use proptest::sample::select;
use support::*;
use xxhash_rust::xxh3::xxh3_64;

struct Disk {
    path: PathBuf,
    journal: PathBuf,
    owned: RefCell<OwnedFiles>,
    _folder: tempfile::TempDir,
}

impl Disk {
    fn new() -> Self {
        let _folder = tempfile::tempdir().unwrap();
        let [path, journal] = ["f", "f.journal"].map(|name| _folder.path().join(name));
        Self { owned: OwnedFiles::new(&path).into(), path, journal, _folder }
    }

    fn owner(&self) -> RefMut<'_, OwnedFiles> {
        self.owned.borrow_mut()
    }

    /// As a program that has just started.
    fn adopt(&self) -> Loaded {
        *self.owner() = OwnedFiles::new(&self.path);
        self.owner().adopt(true).unwrap()
    }

    fn claim(&self) -> Destination {
        Destination::claim(&self.path).unwrap().unwrap()
    }

    fn begin(&self, filter: &Filter) {
        self.owner().begin_save(filter.turn(), Kind::Record).unwrap();
    }

    fn save_with(&self, filter: &Filter, checkpoint: &[u8]) -> Saved {
        self.begin(filter);
        self.owner().finish_save(checkpoint).unwrap()
    }

    fn save(&self, filter: &Filter) -> Saved {
        self.save_with(filter, &[])
    }

    fn load(&self) -> Vec<u8> {
        Loaded::read(&self.path).unwrap().filter.to_bytes()
    }

    fn files(&self) -> (Vec<u8>, Vec<u8>) {
        (fs::read(&self.path).unwrap(), fs::read(&self.journal).unwrap())
    }
}

/// One for each kind of store.
fn kinds() -> Vec<Options> {
    let legacy = Some(Legacy { version: LegacyVersion::V1_0, utf8_atoms: false });
    let mut kinds: Vec<_> = [8, 12, 16, 32, 23, 64].map(|bits| shape(100, bits, 4)).into();
    kinds.extend([
        unique(shape(100, 13, 3)),
        Options { legacy, ..shape(100, 8, 4) },
        compact(100, 0.00025),
        compact(100, 1e-9),
        growing(shape(20, 16, 4)),
        Options { grow_to: Some(60), ..shape(20, 13, 3) },
        expiring(8, shape(100, 16, 4)),
        expiring(2, unique(shape(100, 23, 2))),
        expiring(4, compact(100, 1e-6)),
        expiring(8, growing(shape(20, 16, 4))),
        expiring(16, growing(shape(20, 31, 4))),
    ]);
    kinds
}

fn empty(options: Options) -> Filter {
    let config = Config::plan(&options).unwrap();
    let offsets: Vec<_> = (0..config.legacy_offsets() as u32).collect();
    Filter::with_offsets(config, &offsets).unwrap()
}

#[derive(Clone, Debug)]
enum Step {
    Write(Op, Vec<u64>),
    Force(u64),
    Rotate,
    Pass(i64),
    Merge(Vec<u64>),
    Import(Vec<u64>),
    Clear,
    RaiseLimit(u64),
    Export,
    Save,
    /// The owner is killed between the two steps of a save.
    Abandon,
    /// The VM is killed, and starts from the files.
    Restart,
}

fn any_step() -> impl Strategy<Value = Step> {
    let elements = || prop::collection::vec(0..200u64, 0..40);
    let op = select(vec![Op::Add, Op::Add, Op::AddNew, Op::Delete]);
    prop_oneof![
        12 => (op, elements()).prop_map(|(op, elements)| Step::Write(op, elements)),
        3 => (0..200u64).prop_map(Step::Force),
        2 => (0..400i64).prop_map(Step::Pass),
        2 => elements().prop_map(Step::Merge),
        1 => elements().prop_map(Step::Import),
        1 => (60..200u64).prop_map(Step::RaiseLimit),
        2 => select(vec![Step::Clear, Step::Export, Step::Abandon]),
        4 => select(vec![Step::Rotate, Step::Restart]),
        8 => Just(Step::Save),
    ]
}

/// What a snapshot gives when it is opened. A window that has no owner writes no date.
fn contents(filter: &Filter) -> (Vec<u8>, Option<Date>) {
    (filter.to_bytes(), filter.snapshot_date())
}

proptest! {
    #![proptest_config(seeded(300))]

    /// No other test here has a window that keeps time, so this one may stop the clocks.
    #[test]
    fn the_files_are_the_filter_at_its_last_save(
        options in select(kinds()), keeps_time: bool, steps in prop::collection::vec(any_step(), 0..50)
    ) {
        let mut now = Now { steady: 0, wall: 1_000_000_007 * MILLI };
        Now::stop_at(Some(now));
        let timing = keeps_time.then_some(Timing { ttl: 700, is_aligned: false });
        let (disk, mut filter) = (Disk::new(), empty(options));
        let with = |elements: Vec<u64>| {
            let other = empty(options);
            fill(&other, elements);
            other
        };
        filter.set_timing(timing);
        // Whether something has happened since the last save that no record can tell.
        let (mut needs_snapshot, mut tables, mut saved) = (true, 1, None);
        for step in steps.into_iter().chain([Step::Save]) {
            let (config, grows) = (filter.current_config(), options.grow_to.is_some());
            match step {
                Step::Write(op, elements) => elements.into_iter().for_each(|n| _ = apply(&filter, op, n)),
                Step::Force(n) if !grows => _ = filter.force_add(hash(n), &Budget::unlimited()).unwrap(),
                Step::Rotate if options.generations.is_some() => filter.turn().rotate(),
                Step::Pass(time) => {
                    now = Now { steady: now.steady + time as i128 * MILLI, wall: now.wall + time as i128 * MILLI };
                    Now::stop_at(Some(now));
                    filter.turn().expire();
                }
                Step::Merge(elements) if !grows => _ = absorb(&filter, &with(elements)),
                Step::Import(elements) => needs_snapshot |= filter.turn().import(&with(elements).to_bytes()).is_ok(),
                Step::Clear => {
                    filter.turn().clear();
                    needs_snapshot = true;
                }
                Step::RaiseLimit(limit) => filter.turn().raise_limit(limit),
                Step::Export => _ = filter.to_bytes(),
                Step::Abandon => {
                    disk.begin(&filter);
                    needs_snapshot = true;
                }
                Step::Restart if saved.is_some() => {
                    filter = disk.adopt().filter;
                    filter.set_timing(timing);
                    (needs_snapshot, tables) = (false, filter.tables());
                    continue;
                }
                Step::Save => {
                    prop_assert_eq!(disk.save(&filter).is_whole, needs_snapshot || filter.tables() > tables);
                    (needs_snapshot, tables) = (false, filter.tables());
                    saved = Some(contents(&Filter::from_bytes(&filter.to_bytes()).unwrap()));
                }
                _ => {}
            }
            needs_snapshot |= filter.current_config() != config;
            prop_assert_eq!(&Loaded::read(&disk.path).ok().map(|loaded| contents(&loaded.filter)), &saved);
            prop_assert_eq!(disk.owner().take_replaced(), None);
        }
    }
}

/// The filter's export at a save, and the length of the journal after it.
type Save = (Vec<u8>, usize);

/// A snapshot, a journal of three records, and those four saves.
fn three_records(options: Options) -> (Vec<u8>, Vec<u8>, Vec<Save>) {
    let (disk, filter) = (Disk::new(), empty(options));
    let saves = (0..4).map(|save| {
        assert_eq!(fill(&filter, 4 * save..4 * save + 4), 4);
        apply(&filter, Op::Delete, save);
        disk.save_with(&filter, &[7; 3][..save as usize]);
        (filter.to_bytes(), fs::metadata(&disk.journal).map_or(0, |file| file.len() as usize))
    });
    let saves = saves.collect();
    let (snapshot, journal) = disk.files();
    (snapshot, journal, saves)
}

fn open(snapshot: &[u8], journal: &[u8]) -> Result<Vec<u8>, Error> {
    Filter::from_bytes_and_journal(snapshot, journal).map(|filter| filter.to_bytes())
}

#[test]
fn a_journal_that_is_cut_at_any_byte_gives_the_last_save_before_that() {
    for (snapshot, journal, saves) in kinds().into_iter().map(three_records) {
        for len in 0..=journal.len() {
            let (expected, _) = saves.iter().rfind(|(_, end)| *end <= len).unwrap();
            assert_eq!(&open(&snapshot, &journal[..len]).unwrap(), expected);
            // After a loss of power, a file may have its length and not all its bytes.
            let zeros = [&journal[..len], &vec![0; journal.len() - len]].concat();
            if journal.get(len) != Some(&0) {
                assert_eq!(&open(&snapshot, &zeros).unwrap(), expected);
            }
        }
    }
}

#[test]
fn a_flipped_bit_is_corrupt_unless_it_is_in_the_last_record() {
    for (snapshot, journal, saves) in kinds().into_iter().map(three_records) {
        let (before_last, last_start) = &saves[2];
        for bit in 0..journal.len() * 8 {
            let mut damaged = journal.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            match open(&snapshot, &damaged) {
                Ok(bytes) => assert!(bit / 8 >= *last_start && &bytes == before_last),
                Err(error) => {
                    let good = saves.iter().rfind(|(_, end)| *end <= bit / 8).unwrap().1 as u64;
                    assert!(
                        bit / 8 < *last_start
                            && matches!(error, Error::DamagedJournal { good_len } if good_len == good)
                    );
                }
            }
        }
    }
}

#[test]
fn records_that_are_missing_repeated_or_far_from_the_damage_are_corrupt() {
    let (snapshot, journal, saves) = three_records(shape(100, 16, 4));
    let [first, second, third] = [0, 1, 2].map(|n| &journal[saves[n].1..saves[n + 1].1]);
    let gap = vec![0; (64 << 10) + 40];
    for records in [&[second, third][..], &[first, third], &[first, first], &[first, &gap, second]]
    {
        assert!(matches!(open(&snapshot, &records.concat()), Err(Error::DamagedJournal { .. })));
    }
}

#[test]
fn the_journal_of_another_snapshot_is_ignored() {
    let (_, journal, saves) = three_records(shape(100, 16, 4));
    assert_eq!(open(&saves[1].0, &journal).unwrap(), saves[1].0);
}

/// A journal whose only record has these bytes at this place, and right checksums.
fn forged(place: usize, bytes: &[u8]) -> Result<Vec<u8>, Error> {
    let (snapshot, mut record, saves) = three_records(shape(100, 16, 4));
    record.truncate(saves[1].1);
    record[place..place + bytes.len()].copy_from_slice(bytes);
    for end in [64, record.len() - 8] {
        let checksum = xxh3_64(&record[..end]).to_le_bytes();
        record[end..end + 8].copy_from_slice(&checksum);
    }
    open(&snapshot, &record).map(|bytes| if bytes == snapshot { Vec::new() } else { bytes })
}

#[test]
fn a_whole_record_is_checked_as_a_snapshot_is() {
    assert!(forged(0, &[]).is_ok_and(|bytes| !bytes.is_empty()));
    assert!(matches!(forged(7, &[2]), Err(Error::UnsupportedVersion(2))));
    assert!(matches!(forged(7, &[0]), Err(Error::DamagedJournal { good_len: 0 })));
    // The size, the newest generation, the date, and the index of a word.
    for (place, byte) in [(32, 99), (40, 1), (48, 1), (77, 1)] {
        assert!(matches!(forged(place, &[byte]), Err(Error::Corrupt)), "{place}");
    }
}

#[test]
fn a_claim_to_a_huge_record_allocates_nothing() {
    // Had it been allocated, the error would be `OutOfMemory`. These count as cut short.
    let checkpoint_len = 72 + 5 * 14;
    for (place, claim) in
        [(24, 1 << 55), (24, u64::MAX), (checkpoint_len, 1 << 60), (checkpoint_len, u64::MAX)]
    {
        assert!(forged(place, &claim.to_le_bytes()).unwrap().is_empty());
    }
}

/// Leaves so many notes, and the filter as it was.
fn churn(filter: &Filter, notes: u64) {
    for op in [Op::Add, Op::Delete].into_iter().cycle().take(notes as usize) {
        apply(filter, op, STRANGERS);
    }
}

#[test]
fn a_journal_never_outgrows_its_snapshot_or_a_mebibyte() {
    for capacity in [100, 1_000_000] {
        let (disk, filter) = (Disk::new(), new(Options::new(capacity)));
        let limit = disk.save(&filter).bytes.max(1 << 20);
        let records = (1..).map_while(|n| {
            fill(&filter, [n]);
            churn(&filter, 10_000);
            Some(disk.save(&filter)).filter(|saved| !saved.is_whole).map(|saved| saved.bytes)
        });
        assert_eq!(records.count() as u64, limit / (88 + 14 * 10_001));
        assert!(!disk.journal.exists() && disk.load() == filter.to_bytes());
    }
}

#[test]
fn past_the_bound_for_notes_writers_go_on_and_the_next_save_is_whole() {
    // Its snapshot has room for more changes than 4 MiB of notes.
    let (disk, filter) = (Disk::new(), new(Options::new(6_000_000)));
    disk.save(&filter);
    for (notes, is_whole) in [(1 << 18, false), ((1 << 18) + 2, true), (1 << 18, false)] {
        churn(&filter, notes - 2);
        for op in [Op::Add, Op::Add] {
            assert!(filter.apply(op, hash(filter.size()), &Budget::unlimited()).is_ok());
        }
        assert_eq!(disk.save(&filter).is_whole, is_whole);
        assert_eq!(disk.load(), filter.to_bytes());
    }
}

#[test]
fn saves_beside_writers_lose_and_repeat_no_write() {
    let (disk, filter) = (Disk::new(), new(expiring(8, shape(60_000, 23, 4))));
    std::thread::scope(|scope| {
        let write = |first: u64| (first..first + 3000).for_each(|n| _ = apply(&filter, Op::Add, n));
        // More threads than there are pads for notes.
        let writers: Vec<_> = (0..20).map(|n| scope.spawn(move || write(n * 3000))).collect();
        while !writers.iter().all(|writer| writer.is_finished()) {
            disk.save(&filter);
            disk.load();
        }
    });
    disk.save(&filter);
    assert_eq!((filter.size(), disk.load()), (60_000, filter.to_bytes()));
}

#[test]
fn a_snapshot_with_the_bytes_of_the_last_one_does_not_get_its_journal() {
    let (disk, filter) = (Disk::new(), new(Options::new(100)));
    fill(&filter, [1]);
    let with_it = filter.turn().duplicate().unwrap();
    disk.save(&filter);
    apply(&filter, Op::Delete, 1);
    assert!(!disk.save(&filter).is_whole);
    disk.claim().save(with_it.turn()).unwrap();
    assert!(Loaded::read(&disk.path).unwrap().filter.contains(hash(1)));
}

#[test]
fn a_plain_save_leaves_a_file_alone_that_only_has_the_name_of_a_journal() {
    let (disk, filter) = (Disk::new(), new(Options::new(100)));
    fs::write(&disk.journal, filter.to_bytes()).unwrap();
    disk.claim().save(filter.turn()).unwrap();
    assert_eq!((disk.load(), disk.files().1), (filter.to_bytes(), filter.to_bytes()));
}

#[test]
fn a_start_appends_in_place_of_an_unfinished_record() {
    let (disk, (snapshot, journal, saves)) = (Disk::new(), three_records(shape(100, 16, 4)));
    fs::write(&disk.path, snapshot).unwrap();
    for len in [0, 30, saves[1].1 - 1, saves[1].1, journal.len() - 1] {
        fs::write(&disk.journal, &journal[..len]).unwrap();
        let Loaded { filter, ignored, .. } = disk.adopt();
        fill(&filter, [99]);
        let whole = saves.iter().rfind(|(_, end)| *end <= len).unwrap().1;
        assert_eq!(
            (ignored as usize, disk.save(&filter)),
            (len - whole, Saved { bytes: 102, is_whole: false })
        );
        assert_eq!((disk.load(), disk.files().1.len()), (filter.to_bytes(), whole + 102));
    }
}

#[test]
fn a_journal_that_is_removed_during_a_save_fails_it() {
    let (disk, filter) = (Disk::new(), new(Options::new(100)));
    disk.save(&filter);
    fill(&filter, [1]);
    disk.begin(&filter);
    fs::remove_file(&disk.journal).unwrap();
    assert!(disk.owner().finish_save(&[]).is_err());
    assert_eq!(disk.owner().inspect().revision, None);
    assert!(disk.save(&filter).is_whole);
}

#[test]
fn a_snapshot_whose_checkpoint_cannot_be_written_leaves_the_journal() {
    let (disk, filter) = (Disk::new(), new(Options::new(100)));
    (0..2).for_each(|_| _ = disk.save_with(&filter, b"checkpoint"));
    fs::create_dir(disk.path.with_extension("cluster.new")).unwrap();
    filter.turn().clear();
    disk.begin(&filter);
    assert!(disk.owner().finish_save(b"later").is_err());
    assert_eq!(Checkpoints::read(&disk.path, 1).unwrap().of_records, [b"checkpoint"]);
}

#[cfg(unix)]
#[test]
fn a_journal_is_as_private_as_its_snapshot_and_never_read_only() {
    use std::os::unix::fs::PermissionsExt;
    let (disk, filter) = (Disk::new(), new(Options::new(100)));
    disk.save(&filter);
    fs::set_permissions(&disk.path, fs::Permissions::from_mode(0o440)).unwrap();
    assert!(!disk.save(&filter).is_whole);
    assert_eq!(fs::metadata(&disk.journal).unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn a_save_drops_one_that_was_never_finished() {
    let (disk, filter) = (Disk::new(), new(Options::new(100)));
    disk.begin(&filter);
    disk.save(&filter);
    assert_eq!(fs::read_dir(disk.path.parent().unwrap()).unwrap().count(), 1);
}

#[test]
fn a_last_record_may_make_the_journal_longer_than_its_limit() {
    let (disk, filter) = (Disk::new(), new(Options::new(100)));
    disk.save(&filter);
    churn(&filter, 100_001);
    disk.owner().begin_save(filter.turn(), Kind::LastRecord).unwrap();
    assert_eq!(
        disk.owner().finish_save(&[]).unwrap(),
        Saved { bytes: 88 + 14 * 100_001, is_whole: false }
    );
    assert_eq!(disk.load(), filter.to_bytes());
}

#[test]
fn a_journal_without_its_snapshot_is_refused_and_kept() {
    let (disk, (_, journal, _)) = (Disk::new(), three_records(shape(100, 16, 4)));
    fs::write(&disk.journal, &journal).unwrap();
    assert!(matches!(Loaded::read(&disk.path), Err(files::Error::JournalWithoutSnapshot)));
    disk.save(&new(Options::new(100)));
    let aside = disk.owner().take_replaced().unwrap();
    assert_eq!(fs::read(aside.with_added_extension("journal")).unwrap(), journal);
}

#[test]
fn records_that_another_program_has_appended_are_kept_with_their_snapshot() {
    let (disk, filter) = (Disk::new(), new(Options::new(100)));
    disk.save(&filter);
    let mut other = OwnedFiles::new(&disk.path);
    let theirs = other.adopt(true).unwrap().filter;
    fill(&theirs, [1]);
    other.begin_save(theirs.turn(), Kind::Record).unwrap();
    other.finish_save(&[]).unwrap();
    assert!(disk.save(&filter).is_whole);
    let aside = disk.owner().take_replaced().unwrap();
    assert_eq!(
        [Loaded::read(&aside).unwrap().filter.to_bytes(), disk.load()],
        [theirs.to_bytes(), filter.to_bytes()]
    );
}

#[test]
fn the_last_checkpoints_can_be_read_again() {
    let (disk, filter) = (Disk::new(), new(Options::new(100)));
    (0..5).for_each(|n| _ = disk.save_with(&filter, &[n; 1000]));
    let firsts = |enough| {
        Checkpoints::read(&disk.path, enough)
            .unwrap()
            .of_records
            .iter()
            .map(|checkpoint| checkpoint[0])
            .collect()
    };
    assert_eq!(
        [1, 1500, 1 << 20].map::<_, Vec<_>>(firsts),
        [vec![4], vec![4, 3], vec![4, 3, 2, 1]]
    );
}
