//! A process operator's replies. Those to rows and timers are entered in the call's transaction as they are checked.

use mullion_model::blobs::delimits;
use mullion_model::operator::{Description, Fault, Limits};
use mullion_model::process::{Clock, Emitted, KeyState, Processed, Runs, StateMap, StateTransaction, Timer};
use mullion_model::{Blobs, Timestamp};

use super::transformed::copied_bytes;
use super::{batch, rejections, rises};
use crate::limits::{Overrun, Size};
use crate::wire::{self, process};

/// What a reply is held against.
#[derive(Clone, Copy)]
pub(crate) struct Terms<'a> {
    pub description: &'a Description,
    pub limits: &'a Limits,
    /// The size of each key's state before the call. One that is over the limit already may stay so.
    pub sizes: &'a [u64],
    /// The bytes of the longest key.
    pub key_bytes: u64,
}

/// Returns each key's new value too.
pub(crate) fn processed(
    reply: process::Processed,
    runs: Runs<'_>,
    terms: Terms<'_>,
    transaction: &mut StateTransaction,
) -> Result<(Processed, Blobs), Fault> {
    let process::Processed { effects, handled, rejections: rejected, late } = reply;
    let (rows, keys) = (runs.rows.picks.len(), terms.sizes.len());
    require!(
        handled.len() == keys,
        "said how many rows it handled for {} keys in place of {keys}",
        handled.len()
    );
    let mut owners = vec![None; rows];
    for (key, (run, &handled)) in runs.offsets.windows(2).zip(&handled).enumerate() {
        require!(
            (1..=run[1] - run[0]).contains(&handled),
            "handled none of a key's rows, or more than it had"
        );
        owners[run[0] as usize..(run[0] + handled) as usize].fill(Some(key as u32));
    }

    let rejections = rejections(rejected, rows)?;
    require!(rises(&late), "returned late rows out of order");
    let declined = || rejections.iter().map(|rejection| rejection.row).chain(late.iter().copied());
    require!(
        declined().all(|row| owner(&owners, row).is_some()),
        "rejected a row that it did not handle, or called one late"
    );
    require!(
        rejections.iter().all(|rejection| late.binary_search(&rejection.row).is_err()),
        "both rejected a row and called it late"
    );
    let process::TimerChanges { parents, clocks, times, sets } = &effects.timers;
    for (((&parent, &clock), &time), &set) in parents.iter().zip(clocks).zip(times).zip(sets) {
        if let Some(key) = owner(&owners, parent).filter(|_| (clock, set) == (Clock::Event as u8, 1)) {
            let last = runs.offsets[key] + handled[key] - 1;
            require!(
                parent == last || runs.watermarks[last as usize] < time,
                "went on to a row that comes after a timer which it had set"
            );
        }
    }
    let (emitted, values) = entered(effects, &owners, terms, transaction)?;
    require!(
        declined().all(|row| emitted.parents.binary_search(&row).is_err()),
        "returned a row for one that it rejected or called late"
    );
    require!(
        !terms.description.keeps_columns
            || copied_bytes(&emitted.parents, runs.rows, true) <= terms.limits.memory,
        "returned more rows than would fit in its {}",
        Size(terms.limits.memory)
    );
    Ok((Processed { emitted, handled, rejections, late }, values))
}

/// Returns each key's new value too.
pub(crate) fn fired(
    reply: process::Effects,
    terms: Terms<'_>,
    transaction: &mut StateTransaction,
) -> Result<(Emitted, Blobs), Fault> {
    require!(
        reply.parents.is_empty() || !terms.description.keeps_columns,
        "returned a row for a timer, which the capability `keeps-columns` rules out"
    );
    let owners: Vec<_> = (0..terms.sizes.len() as u32).map(Some).collect();
    entered(reply, &owners, terms, transaction)
}

fn owner(owners: &[Option<u32>], parent: u32) -> Option<usize> {
    Some((*owners.get(parent as usize)?)? as usize)
}

/// `owners` has the key of each row or timer that was handled.
fn entered(
    reply: process::Effects,
    owners: &[Option<u32>],
    terms: Terms<'_>,
    transaction: &mut StateTransaction,
) -> Result<(Emitted, Blobs), Fault> {
    let process::Effects { values, parents, written, timers } = reply;
    let values = blobs(values, terms.sizes.len(), "values")?;
    require!(parents.is_sorted(), "returned rows out of order");
    require!(
        parents.iter().all(|&parent| owner(owners, parent).is_some()),
        "returned a row that has no parent"
    );
    // Each row costs the guest four bytes, and the host its key and what it knows of any row.
    let repeats = parents.len().saturating_sub(owners.len()) as u64;
    require!(
        repeats.saturating_mul(terms.key_bytes + 64) <= terms.limits.memory,
        "returned more rows than would fit in its {}",
        Size(terms.limits.memory)
    );
    let written = batch(written, &terms.description.writes, parents.len())?;

    let count = timers.parents.len();
    require!(
        [timers.clocks.len(), timers.times.len(), timers.sets.len()] == [count; 3],
        "returned timer changes whose lists differ in length"
    );
    require!(timers.parents.is_sorted(), "returned timer changes out of order");
    for index in 0..count {
        let key = owner(owners, timers.parents[index]);
        let key = key.ok_or_else(|| Fault::new("returned a timer change that has no parent"))?;
        let clock = [Clock::Event, Clock::Processing].get(usize::from(timers.clocks[index])).copied();
        let clock = clock.ok_or_else(|| Fault::new("returned a timer on an unknown clock"))?;
        let set = timers.sets[index];
        require!(set <= 1, "returned a timer change that neither sets nor cancels");
        transaction.change_timer(key, Timer { clock, time: Timestamp(timers.times[index]) }, set == 1);
    }
    for ((state, value), &before) in transaction.states().iter().zip(values.iter()).zip(terms.sizes) {
        let size = state.size() - state.value.len() as u64 + value.len() as u64;
        require!(
            size <= terms.limits.accumulator.max(before),
            "{}",
            Overrun::KeyState(terms.limits.accumulator)
        );
    }
    Ok((Emitted { parents, written }, values))
}

/// Each key's migrated value and map, with no timers.
pub(crate) fn migrated(reply: process::States, keys: usize, limit: u64) -> Result<Vec<KeyState>, Fault> {
    let values = blobs(reply.values, keys, "values")?;
    let entries = reply.offsets.last().map_or(0, |&end| end as usize);
    require!(
        reply.offsets.len() == keys + 1 && delimits(&reply.offsets, entries),
        "returned offsets that do not delimit each key's entries"
    );
    let names = blobs(reply.entry_names, entries, "entry names")?;
    let entry_values = blobs(reply.entry_values, entries, "entry values")?;
    let state = |(value, run): (&[u8], &[u32])| {
        let mut state = KeyState { value: value.to_vec(), map: StateMap::default(), ..KeyState::default() };
        for entry in run[0] as usize..run[1] as usize {
            let old = state.map.put(names.get(entry).to_vec(), entry_values.get(entry).to_vec());
            require!(old.is_none(), "returned two entries of one name for a key");
        }
        require!(state.size() <= limit, "{}", Overrun::KeyState(limit));
        Ok(state)
    };
    values.iter().zip(reply.offsets.windows(2)).map(state).collect()
}

fn blobs(reply: wire::Blobs, expected: usize, what: &str) -> Result<Blobs, Fault> {
    let blobs = Blobs::from_parts(reply.offsets, reply.bytes)
        .ok_or_else(|| Fault::new(format!("returned {what} whose offsets do not delimit their bytes")))?;
    require!(blobs.len() == expected, "returned {} {what} in place of {expected}", blobs.len());
    Ok(blobs)
}

#[cfg(test)]
mod tests;
