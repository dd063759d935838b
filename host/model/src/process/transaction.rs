//! Changes to the states of one call's keys, which can be undone at the cost of making them.

use super::map::StateMap;
use super::state::{KeyState, Timer};

/// The states of a call's keys, and how to put them back. Every `key` must be an index into the states.
#[derive(Default)]
pub struct StateTransaction {
    states: Vec<KeyState>,
    undo: Vec<(usize, Undo)>,
}

enum Undo {
    Entry { name: Vec<u8>, old: Option<Vec<u8>> },
    Map(StateMap),
    Timer { timer: Timer, was_set: bool },
}

impl StateTransaction {
    /// Starts from these states.
    pub fn new(states: Vec<KeyState>) -> Self {
        Self { states, undo: Vec::new() }
    }

    /// The states, with all changes so far.
    pub fn states(&self) -> &[KeyState] {
        &self.states
    }

    /// Adds or replaces an entry of a key's map.
    pub fn put(&mut self, key: usize, name: Vec<u8>, value: Vec<u8>) {
        let old = self.states[key].map.put(name.clone(), value);
        self.undo.push((key, Undo::Entry { name, old }));
    }

    /// Removes an entry of a key's map.
    pub fn remove(&mut self, key: usize, name: Vec<u8>) {
        if let old @ Some(_) = self.states[key].map.remove(&name) {
            self.undo.push((key, Undo::Entry { name, old }));
        }
    }

    /// Empties a key's map.
    pub fn clear(&mut self, key: usize) {
        if !self.states[key].map.is_empty() {
            self.undo.push((key, Undo::Map(std::mem::take(&mut self.states[key].map))));
        }
    }

    /// Sets or cancels a timer.
    pub fn change_timer(&mut self, key: usize, timer: Timer, set: bool) {
        if change(&mut self.states[key], timer, set) {
            self.undo.push((key, Undo::Timer { timer, was_set: !set }));
        }
    }

    /// Takes back every change.
    pub fn undo(&mut self) {
        for (key, undo) in self.undo.drain(..).rev() {
            let state = &mut self.states[key];
            match undo {
                Undo::Entry { name, old: Some(old) } => drop(state.map.put(name, old)),
                Undo::Entry { name, old: None } => drop(state.map.remove(&name)),
                Undo::Map(map) => state.map = map,
                Undo::Timer { timer, was_set } => _ = change(state, timer, was_set),
            }
        }
    }

    /// The states as they are now.
    pub fn into_states(self) -> Vec<KeyState> {
        self.states
    }
}

/// Returns whether it made a difference.
fn change(state: &mut KeyState, timer: Timer, set: bool) -> bool {
    if set { state.timers.insert(timer) } else { state.timers.remove(&timer) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Timestamp;
    use crate::process::Clock;

    #[test]
    fn undoing_restores_maps_timers_and_sizes() {
        let timer = |time| Timer { clock: Clock::Event, time: Timestamp(time) };
        let mut before = KeyState { timers: [timer(1)].into(), ..KeyState::default() };
        before.map.put(b"a".into(), b"one".into());
        before.map.put(b"b".into(), b"two".into());

        let mut transaction = StateTransaction::new(vec![before.clone()]);
        transaction.put(0, b"a".into(), b"replaced".into());
        transaction.remove(0, b"b".into());
        transaction.clear(0);
        transaction.put(0, b"c".into(), b"new".into());
        for (time, set) in [(1, true), (1, false), (2, true), (3, false)] {
            transaction.change_timer(0, timer(time), set);
        }
        assert_eq!(transaction.states()[0].size(), 4 + 2 * 16);
        transaction.undo();
        assert_eq!(transaction.into_states(), [before]);
    }
}
