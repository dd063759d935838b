//! Cuts down the rows that break a law.

use std::time::{Duration, Instant};

use mullion_model::DataType;

use super::answer::{Breach, Verdict};
use super::generate::ORIGIN;
use super::rows::{Cell, Layout, Row};

/// An operator that runs into its time limit makes every attempt slow.
const PATIENCE: Duration = Duration::from_secs(20);

/// Rows that still break it, from which no row can go and in which no value can be plainer.
pub fn shrink(
    mut rows: Vec<Row>,
    mut breach: Breach,
    layout: &Layout,
    mut check: impl FnMut(&[Row]) -> Verdict,
) -> (Vec<Row>, Breach) {
    let start = Instant::now();
    loop {
        let smaller = (fewer(&rows).chain(plainer(&rows, layout)))
            .take_while(|_| start.elapsed() < PATIENCE)
            .find_map(|candidate| check(&candidate).err().map(|breach| (candidate, breach)));
        match smaller {
            Some(smaller) => (rows, breach) = smaller,
            None => return (rows, breach),
        }
    }
}

/// Without each half, each quarter and so on.
fn fewer(rows: &[Row]) -> impl Iterator<Item = Vec<Row>> {
    let sizes =
        std::iter::successors(Some(rows.len() / 2), |size| Some(size / 2)).take_while(|&size| size > 0);
    sizes.flat_map(move |size| {
        (0..rows.len())
            .step_by(size)
            .map(move |cut| [&rows[..cut], &rows[(cut + size).min(rows.len())..]].concat())
    })
}

/// With one time or value moved towards the front of a short list.
fn plainer<'a>(rows: &'a [Row], layout: &'a Layout) -> impl Iterator<Item = Vec<Row>> {
    (0..rows.len()).flat_map(move |index| {
        let row = &rows[index];
        let times = [ORIGIN, ORIGIN + 1000].into_iter().take_while(|&time| time != row.time);
        let retimed = times.map(|time| Row { time, ..row.clone() });
        let refilled = layout.columns.fields().iter().enumerate().flat_map(move |(column, field)| {
            plainest(field.data_type).into_iter().take_while(move |cell| *cell != row.cells[column]).map(
                move |cell| {
                    let mut row = row.clone();
                    row.cells[column] = cell;
                    row
                },
            )
        });
        retimed.chain(refilled).map(move |row| [&rows[..index], &[row], &rows[index + 1..]].concat())
    })
}

fn plainest(data_type: DataType) -> Vec<Cell> {
    match data_type {
        DataType::Int => [1, 2, 0, -1].map(Cell::Whole).into(),
        DataType::Float => [1.0, 2.0, 0.0, -1.0].map(Cell::Float).into(),
        DataType::Bool | DataType::Date => [0, 1].map(Cell::Whole).into(),
        DataType::Timestamp => [ORIGIN, ORIGIN + 1000].map(Cell::Whole).into(),
        DataType::String | DataType::Bytes => ["a", "b"].map(|text| Cell::Text(text.into())).into(),
    }
}
