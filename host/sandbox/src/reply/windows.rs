//! A window operator's replies.

use mullion_model::blobs::delimits;
use mullion_model::operator::{Assignment, Description, Fault, Limits};
use mullion_model::time::millis;
use mullion_model::{Blobs, Bounds, Timestamp, Windows};

use super::{each, longest, neighbours};
use crate::wire;

const MAX_LABEL_BYTES: u32 = 256;

pub(crate) fn assignment(
    reply: wire::Assignment,
    rows: usize,
    description: &Description,
    limits: &Limits,
) -> Result<Assignment, Fault> {
    let wire::Assignment { windows, picks, offsets } = reply;
    let windows = checked(windows, description)?;
    let count = windows.len() as u32;
    require!(each(&picks, |&pick| pick < count), "picked a window that it did not list");

    let most = if offsets.is_empty() {
        require!(picks.len() == rows, "returned {} picks for {rows} rows", picks.len());
        1
    } else {
        let valid = offsets.len() == rows + 1 && delimits(&offsets, picks.len());
        require!(valid, "returned offsets that do not delimit each row's picks");
        longest(&offsets)
    };
    require!(most <= limits.windows, "put a record in more than {} windows", limits.windows);
    require!(most <= 1 || !description.merging, "put a record in more than one merging window");
    require!(most <= 1 || !description.slices, "put a record in more than one slice");
    require!(!description.slices || are_apart(&windows), "returned slices that overlap");

    let assignment = Assignment { windows, picks, offsets };
    require!(
        most <= 1 || (0..rows).all(|row| are_distinct(&assignment.windows, assignment.of(row))),
        "put a record in one window twice"
    );
    Ok(assignment)
}

pub(crate) fn windows_of_slice(
    reply: wire::Windows,
    slice: Bounds,
    description: &Description,
    limits: &Limits,
) -> Result<Windows, Fault> {
    let windows = checked(reply, description)?;
    require!(windows.len() <= limits.windows as usize, "put a slice in more than {} windows", limits.windows);
    require!(
        each(windows.starts.iter().zip(&windows.ends), |(&start, &end)| (start <= slice.start.0)
            & (slice.end.0 <= end)),
        "returned a window that does not hold its slice"
    );
    if !each(neighbours(&windows.ends), |(end, next)| end < next) {
        require!(windows.ends.is_sorted(), "returned a slice's windows out of order");
        let all: Vec<u32> = (0..windows.len() as u32).collect();
        require!(are_distinct(&windows, &all), "put a slice in one window twice");
    }
    Ok(windows)
}

/// Labels and times to keep until that say nothing are dropped, so that the engine can skip them.
fn checked(reply: wire::Windows, description: &Description) -> Result<Windows, Fault> {
    let wire::Windows { starts, ends, mut keep_until, labels } = reply;
    let count = starts.len();
    require!(ends.len() == count, "returned {count} window starts and {} ends", ends.len());
    require!(
        each(starts.iter().zip(&ends), |(start, end)| start < end),
        "returned a window that does not end after its start"
    );

    let keeps_for = millis(description.keeps_for);
    require!(
        keep_until.is_empty() || keep_until.len() == count,
        "returned `keep-until` for only some windows"
    );
    require!(
        each(keep_until.iter().zip(&ends), |(&until, end)| until <= end.saturating_add(keeps_for)),
        "kept a window for longer than its capability `keeps-for` allows"
    );
    if keeps_for == 0 {
        keep_until.clear();
    }

    let labels = checked_labels(labels, count)?;
    require!(
        labels.is_empty() || !(description.merging || description.slices),
        "labelled a merging or sliced window"
    );
    require!(labels.is_empty() || !description.ordinals, "labelled a window of ordinals");
    let all_time = (&Timestamp::FIRST_VALID.0, &Timestamp::LAST_VALID.0);
    require!(
        !description.endless || each(starts.iter().zip(&ends), |bounds| bounds == all_time),
        "returned an endless window that does not run from 0001-01-01T00:00:00Z up to 9999-12-31T23:59:59.999Z"
    );
    Ok(Windows { starts, ends, keep_until, labels })
}

fn checked_labels(reply: wire::Blobs, windows: usize) -> Result<Blobs, Fault> {
    let labels = Blobs::from_parts(reply.offsets, reply.bytes)
        .ok_or_else(|| Fault::new("returned labels whose offsets do not delimit their bytes"))?;
    require!(
        labels.is_empty() || labels.len() == windows,
        "returned {} labels for {windows} windows",
        labels.len()
    );
    require!(
        longest(labels.offsets()) <= MAX_LABEL_BYTES,
        "returned a label of more than {MAX_LABEL_BYTES} bytes"
    );
    let splits = |text: &str| labels.offsets().iter().all(|&offset| text.is_char_boundary(offset as usize));
    require!(str::from_utf8(labels.bytes()).is_ok_and(splits), "returned a label that is not UTF-8");
    Ok(if labels.bytes().is_empty() { Blobs::default() } else { labels })
}

/// Whether no two picks are the same window: by label where it has one, and otherwise by bounds.
fn are_distinct(windows: &Windows, picks: &[u32]) -> bool {
    let identity = |pick: u32| match windows.label(pick as usize) {
        [] => (Some(windows.bounds(pick as usize)), [].as_slice()),
        label => (None, label),
    };
    // Operators list a row's windows in order, one way or the other, which spares the sort.
    let pairs = || neighbours(picks).map(|(pick, next)| (identity(pick), identity(next)));
    if pairs().all(|(one, next)| one < next) || pairs().all(|(one, next)| one > next) {
        return true;
    }
    let mut identities: Vec<_> = picks.iter().copied().map(identity).collect();
    identities.sort_unstable();
    neighbours(&identities).all(|(one, next)| one != next)
}

/// Whether slices are either the same or do not overlap.
fn are_apart(slices: &Windows) -> bool {
    let apart = |(one, next): (Bounds, Bounds)| (one == next) | (one.end <= next.start);
    if each(1..slices.len(), |index| apart((slices.bounds(index - 1), slices.bounds(index)))) {
        return true;
    }
    let mut sorted: Vec<Bounds> = (0..slices.len()).map(|index| slices.bounds(index)).collect();
    sorted.dedup();
    sorted.sort_unstable();
    each(neighbours(&sorted), apart)
}
