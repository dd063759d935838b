//! Saves most of the merges for a sliding window of many slices.
//!
//! Its span is cut into blocks whose length is a power of two and divides their start. The next window has nearly the
//! same ones, so each is merged once and kept, and a row takes about log n merges in place of n.

use std::ops::Range;

use anyhow::Result;
use mullion_model::{Bounds, Timestamp};
use mullion_state::{AssignerId, PaneId, Panes};

use super::aggregates::Aggregates;

/// Blocks are worth making only for a window, and a block, with at least this many slices.
const LEAST_IN_WINDOW: usize = 16;
const LEAST_IN_BLOCK: usize = 3;

/// Decides which blocks a worker's panes keep.
#[derive(Default)]
pub(super) struct Blocks {
    /// The memory that they may take.
    pub(super) budget: usize,
    /// The window for which one could not be made. No other is tried for it.
    given_up_on: Option<Bounds>,
}

impl Blocks {
    /// Panes that hold the same as `slices`, which are those of `window`, in the same order.
    pub(super) fn cover(
        &mut self,
        window: Bounds,
        slices: Vec<PaneId>,
        groups: &Range<usize>,
        panes: &mut Panes,
        aggregates: &mut Aggregates,
    ) -> Result<Vec<PaneId>> {
        if slices.len() < LEAST_IN_WINDOW || aggregates.0.iter().any(|aggregate| aggregate.appends) {
            panes.keep_blocks(&[]);
            return Ok(slices);
        }
        let (mut cover, mut rest) = (Vec::new(), &slices[..]);
        for bounds in blocks_of(window) {
            let members;
            (members, rest) = rest.split_at(rest.partition_point(|slice| slice.bounds.start < bounds.end));
            // After a swap, two assigners have slices of the same time.
            let of_assigner = Timestamp(slices[0].assigner.0.into());
            let block = PaneId {
                assigner: AssignerId::BLOCKS,
                bounds,
                kept_until: of_assigner,
                label: Default::default(),
            };
            let mut pieces = with_known_blocks(members, &block, panes);
            if pieces.len() > 1 && members.len() >= LEAST_IN_BLOCK && self.given_up_on != Some(window) {
                if panes.make_block(block.clone(), &pieces, groups.clone(), aggregates, self.budget)? {
                    pieces = vec![block];
                } else {
                    self.given_up_on = Some(window);
                }
            }
            cover.extend(pieces);
        }
        panes.keep_blocks(&cover);
        Ok(cover)
    }
}

/// The slices within `outer`, where each block that exists already takes the place of its slices.
fn with_known_blocks(slices: &[PaneId], outer: &PaneId, panes: &Panes) -> Vec<PaneId> {
    let mut pieces: Vec<PaneId> = Vec::new();
    for slice in slices {
        let start = slice.bounds.start;
        if pieces.last().is_none_or(|last| last.assigner != AssignerId::BLOCKS || last.bounds.end <= start) {
            let holds = |block: &&PaneId| {
                (block.kept_until, block.bounds.cover(outer.bounds)) == (outer.kept_until, outer.bounds)
                    && (block.bounds.start..block.bounds.end).contains(&start)
            };
            let widest =
                panes.blocks().filter(holds).max_by_key(|block| block.bounds.end.0 - block.bounds.start.0);
            pieces.push(widest.unwrap_or(slice).clone());
        }
    }
    pieces
}

fn blocks_of(window: Bounds) -> impl Iterator<Item = Bounds> {
    let mut start = window.start.0;
    std::iter::from_fn(move || {
        let left = (start < window.end.0).then(|| window.end.0.abs_diff(start))?;
        let from = Timestamp(start);
        start += 1 << start.trailing_zeros().min(left.ilog2()).min(62);
        Some(Bounds { start: from, end: Timestamp(start) })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_is_cut_into_the_fewest_aligned_blocks() {
        let cut = |start, end| Vec::from_iter(blocks_of(Bounds::new(start, end)).map(|block| block.end.0));
        assert_eq!(cut(3, 21), [4, 8, 16, 20, 21]);
        assert_eq!(cut(-5, 6), [-4, 0, 4, 6]);
    }
}
