//! The ways in for fuzzing. Each makes a guest's reply out of bytes. What passes the checks is then used as the engine
//! uses it, with no further check.

use std::time::Duration;

use mullion_model::operator::{Description, Fault, Kind, Limits, Selection};
use mullion_model::process::{KeyState, Runs, StateTransaction};
use mullion_model::{Bounds, Column, DataType, Field, Rows, Timestamp, json};

use crate::reply::{self, Terms};
use crate::wire::{self, process};

/// The rows of every call. A process operator gets them as two keys' runs.
const ROWS: usize = 4;
const PICKS: [u32; ROWS] = [2, 0, 1, 1];
const KEYS: usize = 2;

/// Checks a reply to any call but `configure`.
pub fn check_reply(bytes: &[u8]) -> Result<(), Fault> {
    let mut draw = Draw(bytes);
    let (call, description) = (draw.byte() % 8, draw.description());
    let limits = Limits { memory: 512, accumulator: 64, windows: 3, ..Limits::default() };
    let text = Column::String(vec![Some("é"), None, Some("some more text")].into());
    let input = Rows::new([Field::new("text", DataType::String)].into_iter().collect(), vec![text], 3);
    let rows = Selection { rows: &input, times: &[0; 3], picks: &PICKS };
    let terms = Terms { description: &description, limits: &limits, sizes: &[0; KEYS], key_bytes: 8 };
    let mut transaction = StateTransaction::new(vec![KeyState::default(); KEYS]);
    match call {
        0 => {
            let (parents, written, rejections) = (draw.list(Draw::index), draw.batch(), draw.rejections());
            let reply = wire::Transformed { parents, written, rejections };
            let checked = reply::transformed(reply, rows, &description, &limits)?;
            assert!(checked.rejections.iter().all(|rejection| (rejection.row as usize) < ROWS));
            show(&description, &checked.parents, ROWS, checked.written);
        }
        1 => {
            let (windows, picks, offsets) = (draw.windows(), draw.list(Draw::index), draw.list(Draw::index));
            let reply = wire::Assignment { windows, picks, offsets };
            let checked = reply::assignment(reply, ROWS, &description, &limits)?;
            for pick in (0..ROWS).flat_map(|row| checked.of(row)).map(|&pick| pick as usize) {
                assert!(checked.windows.bounds(pick).start < checked.windows.kept_until(pick));
                assert!(str::from_utf8(checked.windows.label(pick)).is_ok());
            }
        }
        2 => {
            let slice = Bounds::new(4, 6);
            let checked = reply::windows_of_slice(draw.windows(), slice, &description, &limits)?;
            let mut windows = (0..checked.len()).map(|index| checked.bounds(index));
            assert!(windows.all(|window| window.cover(slice) == window));
        }
        3 => assert_eq!(
            reply::accumulators(draw.blobs(), KEYS, 8)?.iter().filter(|it| it.len() <= 8).count(),
            KEYS
        ),
        4 => assert!((reply::refusal(draw.rejections(), ROWS)?[0].row as usize) < ROWS),
        5 => {
            let (effects, handled, rejections) = (draw.effects(), draw.list(Draw::index), draw.rejections());
            let reply = process::Processed { effects, handled, rejections, late: draw.list(Draw::index) };
            let runs = Runs { rows, offsets: &[0, 3, 4], watermarks: &[1, 2, 3, 1] };
            let (checked, values) = reply::processed(reply, runs, terms, &mut transaction)?;
            assert_eq!(values.iter().count(), KEYS);
            show(&description, &checked.emitted.parents, ROWS, checked.emitted.written);
        }
        6 => {
            let (emitted, values) = reply::fired(draw.effects(), terms, &mut transaction)?;
            assert_eq!(values.iter().count(), KEYS);
            show(&description, &emitted.parents, KEYS, emitted.written);
        }
        _ => {
            let (values, offsets) = (draw.blobs(), draw.list(Draw::index));
            let reply =
                process::States { values, offsets, entry_names: draw.blobs(), entry_values: draw.blobs() };
            assert_eq!(reply::migrated(reply, KEYS, limits.accumulator)?.len(), KEYS);
        }
    }
    transaction.undo();
    assert!(transaction.states().iter().all(KeyState::is_empty));
    Ok(())
}

/// Checks an answer to `configure`.
pub fn check_description(bytes: &[u8]) {
    let mut draw = Draw(bytes);
    let kind = [Kind::Transform, Kind::Window, Kind::Aggregate, Kind::Process][usize::from(draw.byte() % 4)];
    let field = |draw: &mut Draw<'_>| wire::Field { name: draw.text(), data_type: draw.text() };
    let state =
        |draw: &mut Draw<'_>| wire::StateId { name: draw.text(), version: draw.index(), fingerprint: 0 };
    let answer = wire::Description {
        reads: draw.list(field),
        writes: draw.list(field),
        capabilities: draw.list(|draw| wire::Capability { name: draw.text(), value: draw.text() }),
        state: draw.list(state).pop(),
        migrates_from: draw.list(state),
        migrates_back_to: draw.list(state),
    };
    match crate::description::check(&answer, kind) {
        Ok(description) => {
            let rows = Rows::nulls(description.writes.iter().cloned().collect(), 1);
            assert_eq!(json::to_value(&rows, 0).as_object().map(|row| row.len()), Some(answer.writes.len()));
        }
        Err(error) => assert!(!error.message.contains(char::is_control), "{error:?}"),
    }
}

fn show(description: &Description, parents: &[u32], inputs: usize, written: Vec<Column>) {
    assert!(parents.is_sorted() && parents.iter().all(|&parent| (parent as usize) < inputs));
    for column in &written {
        column.array().to_data().validate_full().expect("Arrow takes what the checks take");
        assert_eq!(column.array().len(), parents.len());
    }
    let rows = Rows::new(description.writes.iter().cloned().collect(), written, parents.len());
    assert!((0..rows.len).all(|row| json::to_value(&rows, row).is_object()));
}

/// Takes one byte for each value, so that a small change of the input is a small change of the reply. It gives zeros
/// after the end.
struct Draw<'a>(&'a [u8]);

impl Draw<'_> {
    fn byte(&mut self) -> u8 {
        self.0.split_off_first().map_or(0, |&byte| byte)
    }

    fn index(&mut self) -> u32 {
        match self.byte() {
            0x80 => 1 << 31,
            byte => i32::from(byte.cast_signed()).cast_unsigned(),
        }
    }

    fn time(&mut self) -> i64 {
        match self.byte().cast_signed() {
            -128 => i64::MIN,
            -127 => Timestamp::FIRST_VALID.0,
            126 => Timestamp::LAST_VALID.0,
            127 => i64::MAX,
            time => time.into(),
        }
    }

    fn list<T>(&mut self, item: impl Fn(&mut Self) -> T) -> Vec<T> {
        let length = usize::from(self.byte()).min(self.0.len());
        (0..length).map(|_| item(self)).collect()
    }

    fn text(&mut self) -> String {
        String::from_utf8_lossy(&self.list(Self::byte)).into()
    }

    /// Only what the checks of a description let through.
    fn description(&mut self) -> Description {
        let (row_flags, window) = (self.byte(), self.byte() % 6);
        let types = self.list(|draw| DataType::ALL[usize::from(draw.byte()) % DataType::ALL.len()]);
        Description {
            writes: types.into_iter().map(|data_type| Field::new("column", data_type)).collect(),
            replaces_columns: row_flags & 1 != 0,
            one_to_many: row_flags & 2 != 0,
            keeps_columns: row_flags & 4 != 0,
            merging: window == 1,
            slices: window == 2,
            ordinals: window == 3,
            endless: window == 4,
            keeps_for: Duration::from_millis(if window == 5 { 10 } else { 0 }),
            ..Description::default()
        }
    }

    fn blobs(&mut self) -> wire::Blobs {
        wire::Blobs { offsets: self.list(Self::index), bytes: self.list(Self::byte) }
    }

    fn batch(&mut self) -> wire::Batch {
        let column = |draw: &mut Self| wire::Column {
            validity: draw.list(Self::byte),
            offsets: draw.list(Self::index),
            data: draw.list(Self::byte),
        };
        wire::Batch { rows: self.index(), columns: self.list(column) }
    }

    fn rejections(&mut self) -> Vec<wire::Rejection> {
        self.list(|draw| wire::Rejection { row: draw.index(), reason: draw.text() })
    }

    fn windows(&mut self) -> wire::Windows {
        let [starts, ends, keep_until] = [(); 3].map(|()| self.list(Self::time));
        wire::Windows { starts, ends, keep_until, labels: self.blobs() }
    }

    fn effects(&mut self) -> process::Effects {
        let (values, parents, written) = (self.blobs(), self.list(Self::index), self.batch());
        let timers = process::TimerChanges {
            parents: self.list(Self::index),
            clocks: self.list(Self::byte),
            times: self.list(Self::time),
            sets: self.list(Self::byte),
        };
        process::Effects { values, parents, written, timers }
    }
}
