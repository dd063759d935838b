//! Panes in which the host keeps notes about keys, so that the notes are checkpointed and spill like any state.
//!
//! Their `kept_until` says what kind of note they hold. That encoding is part of the stored format.

use std::sync::Arc;

use mullion_model::key::Keys;
use mullion_model::{Bounds, Timestamp};
use mullion_state::{AssignerId, PaneId, Panes};

/// The pane that notes which keys of `pane` have taken a partial row.
pub(super) fn partials_of(pane: &PaneId) -> PaneId {
    PaneId {
        assigner: AssignerId::NOTES,
        kept_until: Timestamp(-1 - i64::from(pane.assigner.0)),
        ..pane.clone()
    }
}

pub(super) fn notes_partials(pane: &PaneId) -> bool {
    pane.assigner == AssignerId::NOTES && pane.kept_until < Timestamp(0)
}

/// The pane that holds the bounds with which each key of a labelled window was last emitted.
pub(super) fn last_bounds_of(label: Arc<[u8]>) -> PaneId {
    PaneId { assigner: AssignerId::NOTES, bounds: Bounds::new(0, 0), kept_until: Timestamp(0), label }
}

/// The pane that notes which keys of `pane` changed.
pub(super) fn changes_of(pane: &PaneId) -> PaneId {
    PaneId {
        assigner: AssignerId::NOTES,
        kept_until: Timestamp(2 + i64::from(pane.assigner.0)),
        ..pane.clone()
    }
}

/// The pane that notes the keys whose own windows changed. `complete` keeps it, as its list of all keys.
pub(super) fn changes_of_unaligned() -> PaneId {
    PaneId {
        assigner: AssignerId::NOTES,
        bounds: Bounds::new(0, 0),
        kept_until: Timestamp(1),
        label: Default::default(),
    }
}

pub(super) fn notes_changes(pane: &PaneId) -> bool {
    pane.assigner == AssignerId::NOTES && pane.kept_until > Timestamp(0)
}

/// Notes the keys of `rows` in a pane of changes.
pub(super) fn note(panes: &mut Panes, changes: PaneId, keys: &Keys, rows: impl IntoIterator<Item = u32>) {
    let mut table = panes.check_out(&changes);
    for row in rows {
        table.claim(keys.hashes[row as usize], keys.bytes.get(row as usize), 0);
    }
    table.accept();
    panes.check_in(changes, table);
}

pub(super) fn forget_changes(panes: &mut Panes) {
    let noted: Vec<PaneId> = panes.ids().filter(|pane| notes_changes(pane)).cloned().collect();
    noted.iter().for_each(|pane| panes.remove(pane));
}
