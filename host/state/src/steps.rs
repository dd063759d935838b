//! Removes or copies all of a step's state, with the pages of its runs.

use std::ops::Range;

use anyhow::Result;

use crate::address::{Address, StepId};
use crate::damaged::Damaged;
use crate::run::Run;
use crate::store::{Changes, Commit, Snapshot, decode};

impl Changes {
    /// Removes all that `snapshot` holds for a step.
    pub fn remove_step(&mut self, step: StepId, snapshot: &Snapshot) -> Result<()> {
        for run in snapshot.values::<Run>(Address::runs(step)) {
            run?.remove_pages(self);
        }
        snapshot
            .addresses_under(Address::step(step))
            .try_for_each(|address| address.map(|address| self.remove(address)))
    }
}

impl Commit<'_> {
    /// Takes over what another store holds of a step for some key groups.
    pub fn copy_groups(&mut self, from: &Snapshot, step: StepId, groups: Range<usize>) -> Result<()> {
        for (number, range) in Address::of_groups(step, groups).enumerate() {
            for entry in from.scan(range) {
                let (address, value) = entry?;
                for page in
                    (number == 0).then(|| decode::<Run>(&value)).transpose()?.iter().flat_map(Run::pages)
                {
                    let bytes = from
                        .bytes(&page)?
                        .ok_or_else(|| Damaged::new("a page of accumulators is missing"))?;
                    self.put_page(page, bytes.as_ref())?;
                }
                self.changes.put_bytes(address, value.to_vec());
            }
        }
        Ok(())
    }
}
