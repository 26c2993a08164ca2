//! Terms that the NIF API shows only in the external format: big integers, bitstrings,
//! atoms beyond ASCII, pids, ports and references.
//!
//! That format varies between releases, so the values are taken out of it.

use std::sync::LazyLock;

use cuckoo_core::Budget;

use super::encoding::{Encoding, Tag};
use crate::schedule::require_dirty;
use crate::stop::Stop;
use crate::vm::{Constant, Term};

/// The budget units of one trip through the external format.
const COST: u64 = 16;

const VERSION: u8 = 131;

const BIT_BINARY: u8 = 77;
const NEW_PID: u8 = 88;
const NEW_PORT: u8 = 89;
const NEWER_REFERENCE: u8 = 90;
const ATOM: u8 = 100;
const SMALL_BIG: u8 = 110;
const LARGE_BIG: u8 = 111;
const SMALL_ATOM: u8 = 115;
const ATOM_UTF8: u8 = 118;
const SMALL_ATOM_UTF8: u8 = 119;
const V4_PORT: u8 = 120;

/// False if the term is of none of these kinds.
#[inline(never)]
pub(super) fn write(term: Term, out: &mut Encoding, budget: &Budget) -> Result<bool, Stop> {
    let kind = term.rustler();
    if kind.is_ref() || kind.is_pid() || kind.is_port() {
        budget.spend(COST)?;
        return write_identifier(term, out).map(|()| true);
    }
    // Encoding copies the term, whose size is not known until then.
    let may_be_huge = match () {
        () if kind.is_atom() => false,
        () if kind.is_number() => !is_modest(term),
        () if is_bitstring(term) => true,
        () => return Ok(false),
    };
    require_dirty(may_be_huge, budget)?;
    budget.spend(COST)?;
    let form = term.external_form()?;
    budget.spend(form.len() as u64 / 16)?;
    match &form[1..] {
        [SMALL_BIG, _, sign, magnitude @ ..] | [LARGE_BIG, _, _, _, _, sign, magnitude @ ..] => {
            out.big_integer(*sign != 0, magnitude);
        }
        [BIT_BINARY, _, _, _, _, bits, whole @ .., last] => {
            out.bytes(Tag::Bitstring, whole);
            out.word((u64::from(*bits) << 8) | u64::from(last >> (8 - bits)));
        }
        atom if kind.is_atom() => out.bytes(Tag::Atom, Reader(atom).atom().as_bytes()),
        _ => return Ok(false),
    }
    Ok(true)
}

/// The NIF API has no test for one, but bitstrings sort after all other known terms.
fn is_bitstring(term: Term) -> bool {
    term.rustler() >= term.env.make("").rustler()
}

/// Whether an integer is under about 1,000 bits, found without reading a longer one.
fn is_modest(integer: Term) -> bool {
    static BOUNDS: LazyLock<[Constant; 2]> = LazyLock::new(|| {
        [1, 0].map(|sign| {
            Constant::from_external(&[&[VERSION, SMALL_BIG, 128, sign][..], &[255; 128]].concat())
        })
    });
    integer.is_between(&BOUNDS)
}

/// The node of a local pid, port or reference is left out, as it changes when the node
/// gets or loses its name. The caller's pid shows what the node is called at the moment.
fn write_identifier(term: Term, out: &mut Encoding) -> Result<(), Stop> {
    const LOCAL: (&[u8], &[u8]) = (&[], &[]);
    let mut write = |identifier: Identifier, (name, creation): (&[u8], &[u8])| {
        out.tag(Tag::Identifier, identifier.kind.into());
        for part in [name, creation, identifier.number] {
            out.bytes(Tag::Binary, part);
        }
        Ok(())
    };
    if term.is_local_pid() {
        return write(Reader(&term.external_form()?[1..]).identifier(), LOCAL);
    }
    let caller = term.env.rustler().pid();
    let form = term.env.make((caller, term)).external_form()?;
    let mut reader = Reader(&form[3..]);
    let [own, identifier] = [(); 2].map(|()| reader.identifier());
    if identifier.node == own.node {
        return write(identifier, LOCAL);
    }
    // Another node's, unless this one's name changed in between.
    loop {
        let form = term.env.make((caller, term, caller)).external_form()?;
        let mut reader = Reader(&form[3..]);
        let [before, identifier, after] = [(); 3].map(|()| reader.identifier());
        if before.node == after.node {
            return write(
                identifier,
                if identifier.node == before.node { LOCAL } else { identifier.node },
            );
        }
    }
}

#[derive(Clone, Copy)]
struct Identifier<'a> {
    kind: u8,
    /// The name and the creation.
    node: (&'a [u8], &'a [u8]),
    number: &'a [u8],
}

/// Reads what the VM itself has just written, and so may panic on anything else.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len).expect("a whole external term")
    }

    fn number(&mut self, len: usize) -> usize {
        self.take(len).iter().fold(0, |number, &byte| (number << 8) | usize::from(byte))
    }

    /// An atom's bytes, and whether they are UTF-8 rather than Latin-1.
    fn raw_atom(&mut self) -> (&'a [u8], bool) {
        let tag = self.take(1)[0];
        let len = match tag {
            SMALL_ATOM | SMALL_ATOM_UTF8 => self.number(1),
            ATOM | ATOM_UTF8 => self.number(2),
            _ => panic!("unknown external tag {tag}"),
        };
        (self.take(len), matches!(tag, ATOM_UTF8 | SMALL_ATOM_UTF8))
    }

    fn atom(&mut self) -> String {
        match self.raw_atom() {
            (utf8, true) => String::from_utf8_lossy(utf8).into_owned(),
            (latin1, false) => latin1.iter().copied().map(char::from).collect(),
        }
    }

    fn identifier(&mut self) -> Identifier<'a> {
        let kind = self.take(1)[0];
        let len = match kind {
            NEW_PORT => 4,
            NEW_PID | V4_PORT => 8,
            NEWER_REFERENCE => 4 * self.number(2),
            _ => panic!("unknown external tag {kind}"),
        };
        let (name, _) = self.raw_atom();
        let (creation, number) = if kind == NEWER_REFERENCE {
            (self.take(4), self.take(len))
        } else {
            let number = self.take(len);
            (self.take(4), number)
        };
        Identifier { kind, node: (name, creation), number }
    }
}
