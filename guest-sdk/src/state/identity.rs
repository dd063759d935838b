//! What a state is called, and how it turns into its other versions.

use std::marker::PhantomData;

use super::{State, decode_accumulator, encode_accumulators};
use crate::Result;
use crate::bindings::operator::Description;
use crate::bindings::types::{Blobs, StateId};

/// The name, version and migrations of the state `S`.
///
/// A new operator takes over the running state if the name, version and [fingerprint](State::FINGERPRINT) are
/// the same. So when the layout or its meaning changes, raise the version and say how to migrate.
#[must_use]
pub struct StateIdentity<S> {
    name: Option<String>,
    version: u32,
    forth: Vec<Migration>,
    back: Vec<Migration>,
    state: PhantomData<S>,
}

type Conversion = Box<dyn Fn(&Blobs) -> Result<Blobs>>;

struct Migration {
    old_version: u32,
    old_fingerprint: u64,
    convert: Conversion,
}

impl<S: State + Default> StateIdentity<S> {
    /// This version of a state that is named after the operator.
    pub fn version(version: u32) -> Self {
        Self { name: None, version, forth: Vec::new(), back: Vec::new(), state: PhantomData }
    }

    /// Gives it another name. States of different names never meet.
    pub fn named(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Lets it take over from an older version, whose layout `Old` declares again under any name.
    /// The empty accumulator stays empty. After an error the host sets the window aside.
    pub fn migrate<Old: State + Default>(
        mut self,
        version: u32,
        convert: impl Fn(Old) -> Result<S> + 'static,
    ) -> Self {
        self.forth.push(Migration::new::<Old>(version, Box::new(move |old| convert_all(old, &convert))));
        self
    }

    /// Lets a rollback hand it back to an older version.
    pub fn migrate_back<Old: State + Default>(
        mut self,
        version: u32,
        convert: impl Fn(S) -> Result<Old> + 'static,
    ) -> Self {
        self.back.push(Migration::new::<Old>(version, Box::new(move |new| convert_all(new, &convert))));
        self
    }

    pub(crate) fn describe(&self, operator: &str, description: &mut Description) {
        let name = self.name.as_deref().unwrap_or(operator);
        let id = |version, fingerprint| StateId { name: name.to_owned(), version, fingerprint };
        let ids =
            |all: &[Migration]| all.iter().map(|one| id(one.old_version, one.old_fingerprint)).collect();
        description.state = Some(id(self.version, S::FINGERPRINT.0));
        description.migrates_from = ids(&self.forth);
        description.migrates_back_to = ids(&self.back);
    }

    pub(crate) fn run_forth(&self, old: &StateId, accumulators: &Blobs) -> Result<Blobs> {
        run(&self.forth, "from", old, accumulators)
    }

    pub(crate) fn run_back(&self, old: &StateId, accumulators: &Blobs) -> Result<Blobs> {
        run(&self.back, "back to", old, accumulators)
    }
}

impl Migration {
    fn new<Old: State>(old_version: u32, convert: Conversion) -> Self {
        Self { old_version, old_fingerprint: Old::FINGERPRINT.0, convert }
    }
}

fn run(migrations: &[Migration], direction: &str, old: &StateId, accumulators: &Blobs) -> Result<Blobs> {
    let fits = |one: &&Migration| one.old_version == old.version && one.old_fingerprint == old.fingerprint;
    match migrations.iter().find(fits) {
        Some(migration) => (migration.convert)(accumulators),
        None => {
            Err(format!("there is no migration {direction} that layout of version {}", old.version).into())
        }
    }
}

fn convert_all<A: State + Default, B: State>(
    from: &Blobs,
    convert: impl Fn(A) -> Result<B>,
) -> Result<Blobs> {
    let mut converted = Vec::with_capacity(from.len());
    for bytes in from.iter().filter(|bytes| !bytes.is_empty()) {
        converted.push(convert(decode_accumulator(bytes)?)?);
    }
    let Blobs { offsets, bytes } = encode_accumulators(&converted);
    // An empty accumulator was left out above, and now repeats the offset before it.
    let mut done = 0;
    let ends = from.iter().map(|old| {
        done += usize::from(!old.is_empty());
        offsets[done]
    });
    Ok(Blobs { offsets: [0].into_iter().chain(ends).collect(), bytes })
}
