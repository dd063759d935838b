use arrow_array::{BooleanArray, Int64Array, StringArray};
use mullion_model::operator::{Description, Limits, Selection};
use mullion_model::{Bounds, Column, DataType, Field, Rows};

use super::*;

#[track_caller]
fn assert_fault<T>(outcome: Result<T, Fault>, part: &str) {
    let reason = outcome.err().expect("the reply was accepted").reason;
    assert!(reason.contains(part), "{reason}");
}

fn blobs(items: &[&[u8]]) -> wire::Blobs {
    let blobs: Blobs = items.iter().collect();
    wire::Blobs { offsets: blobs.offsets().into(), bytes: blobs.bytes().into() }
}

fn rejected(rows: &[u32]) -> Vec<wire::Rejection> {
    rows.iter().map(|&row| wire::Rejection { row, reason: "bad\n".into() }).collect()
}

fn column(
    data_type: DataType,
    rows: u32,
    validity: &[u8],
    offsets: &[u32],
    data: &[u8],
) -> Result<Column, Fault> {
    let columns =
        vec![wire::Column { validity: validity.into(), offsets: offsets.into(), data: data.into() }];
    Ok(batch(wire::Batch { rows, columns }, &[Field::new("c", data_type)], rows as usize)?.remove(0))
}

fn spans(bounds: &[(i64, i64)]) -> wire::Windows {
    let (starts, ends) = bounds.iter().copied().unzip();
    wire::Windows { starts, ends, ..Default::default() }
}

fn labelled(bounds: &[(i64, i64)], labels: &[&[u8]]) -> wire::Windows {
    wire::Windows { labels: blobs(labels), ..spans(bounds) }
}

/// The assignment of a single row.
fn assign(windows: wire::Windows, picks: &[u32], description: &Description) -> Result<(), Fault> {
    let reply = wire::Assignment { windows, picks: picks.into(), offsets: vec![0, picks.len() as u32] };
    assignment(reply, 1, description, &Limits { windows: 3, ..Limits::default() }).map(drop)
}

/// The reply to three rows, of which the last has 1,000 bytes of text.
fn transform(parents: &[u32], rejections: &[u32], description: &Description) -> Result<(), Fault> {
    let text = Column::String(StringArray::from(vec!["", "", &"x".repeat(1000)]));
    let rows = Rows::new([Field::new("text", DataType::String)].into_iter().collect(), vec![text], 3);
    let written = wire::Batch { rows: parents.len() as u32, columns: Vec::new() };
    let reply = wire::Transformed { parents: parents.into(), written, rejections: rejected(rejections) };
    let input = Selection { rows: &rows, times: &[0; 3], picks: &[0, 1, 2] };
    transformed(reply, input, description, &Limits { memory: 4096, ..Limits::default() }).map(drop)
}

#[test]
fn columns_are_read_with_their_nulls() {
    let ints = [7i64, 0].map(i64::to_le_bytes);
    let expected = Column::Int(Int64Array::from(vec![Some(7), None]));
    assert_eq!(column(DataType::Int, 2, &[0b1111_1101], &[], ints.as_flattened()), Ok(expected));
    let expected = Column::Bool(BooleanArray::from(vec![true, false]));
    assert_eq!(column(DataType::Bool, 2, &[], &[], &[1, 0]), Ok(expected));
    let expected = Column::String(StringArray::from(vec![None, Some("é")]));
    assert_eq!(column(DataType::String, 2, &[0b10], &[0, 0, 2], "é".as_bytes()), Ok(expected));
    for data_type in DataType::ALL {
        assert_eq!(column(data_type, 0, &[], &[], &[]), Ok(Column::nulls(data_type, 0)));
    }
}

#[test]
fn a_malformed_column_is_a_fault() {
    assert_fault(column(DataType::Int, 1, &[], &[], &[0; 7]), "wrong length");
    assert_fault(column(DataType::Date, 1, &[], &[], &[0; 8]), "wrong length");
    assert_fault(column(DataType::Bool, 2, &[], &[], &[0]), "wrong length");
    assert_fault(column(DataType::Bool, 1, &[], &[], &[2]), "neither 0 nor 1");
    assert_fault(column(DataType::Bool, 9, &[0xff], &[], &[0; 9]), "validity");
    assert_fault(column(DataType::Float, 1, &[], &[0, 8], &[0; 8]), "offsets");
    for offsets in [&[][..], &[0, 2], &[1, 1, 2], &[0, 3, 2], &[0, 1, 3], &[0, u32::MAX, 2]] {
        assert_fault(column(DataType::Bytes, 2, &[], offsets, b"ab"), "offsets");
    }
    assert_fault(column(DataType::String, 1, &[], &[0, 1], &[0xff]), "UTF-8");
    assert_fault(column(DataType::String, 2, &[], &[0, 1, 2], "é".as_bytes()), "UTF-8");
}

#[test]
fn a_batch_has_the_agreed_rows_and_columns() {
    let empty = || wire::Batch { rows: 0, columns: Vec::new() };
    assert_fault(batch(empty(), &[], 1), "0 rows in place of 1");
    assert_fault(batch(empty(), &[Field::new("c", DataType::Int)], 0), "0 columns in place of 1");
}

#[test]
fn accumulators_are_counted_and_each_is_limited() {
    assert!(accumulators(blobs(&[b"abc", b"", b"def"]), 3, 3).is_ok());
    assert_fault(accumulators(blobs(&[b"", b"abcd"]), 2, 3), "larger than its 3 bytes");
    assert_fault(accumulators(blobs(&[b"a"]), 2, 3), "1 accumulators in place of 2");
    assert_fault(accumulators(wire::Blobs { offsets: vec![0, 9], bytes: vec![1] }, 1, 3), "offsets");
}

#[test]
fn rejections_rise_and_name_rows_that_were_given() {
    assert_eq!(refusal(rejected(&[2]), 3), Ok(vec![Rejection { row: 2, reason: "bad\\n".into() }]));
    assert_fault(refusal(rejected(&[]), 3), "without rejecting");
    assert_fault(refusal(rejected(&[1, 1]), 3), "out of order");
    assert_fault(refusal(rejected(&[3]), 3), "not given");
}

#[test]
fn a_transforms_rows_have_parents_in_order() {
    let plain = Description::default();
    assert_eq!(transform(&[0, 2], &[1], &plain), Ok(()));
    assert_fault(transform(&[1, 0], &[], &plain), "out of order");
    assert_fault(transform(&[3], &[], &plain), "no parent");
    assert_fault(transform(&[1], &[1], &plain), "that it rejected");
    assert_fault(transform(&[1, 1], &[], &plain), "one-to-many");
}

#[test]
fn repeating_a_wide_row_cannot_make_the_host_allocate_more_than_the_guests_memory() {
    let many = Description { one_to_many: true, ..Description::default() };
    assert_eq!(transform(&[1; 10], &[], &many), Ok(()));
    assert_fault(transform(&[2; 10], &[], &many), "would fit in its 4 KiB");
    assert_eq!(transform(&[2; 10], &[], &Description { replaces_columns: true, ..many }), Ok(()));
}

#[test]
fn picks_match_the_rows_and_the_windows() {
    let (plain, limits) = (Description::default(), Limits::default());
    let reply = |picks: &[u32], offsets: &[u32]| {
        let reply =
            wire::Assignment { windows: spans(&[(0, 1)]), picks: picks.into(), offsets: offsets.into() };
        assignment(reply, 2, &plain, &limits)
    };
    assert!(reply(&[0, 0], &[]).is_ok() && reply(&[0], &[0, 0, 1]).is_ok());
    assert_fault(reply(&[0], &[]), "1 picks for 2 rows");
    assert_fault(reply(&[0, 1], &[]), "did not list");
    assert_fault(reply(&[0], &[0, 1]), "offsets");
    assert_fault(reply(&[0], &[0, 2, 1]), "offsets");
    assert_fault(
        assign(spans(&[(0, 1), (0, 2), (0, 3), (0, 4)]), &[0, 1, 2, 3], &plain),
        "more than 3 windows",
    );
    assert_fault(assign(spans(&[(5, 5)]), &[0], &plain), "does not end after");
}

#[test]
fn a_row_has_no_window_twice_however_it_is_listed() {
    let plain = Description::default();
    assert_eq!(assign(spans(&[(1, 5), (0, 5), (2, 5)]), &[0, 1, 2], &plain), Ok(()));
    assert_eq!(assign(labelled(&[(0, 5); 3], &[b"a", b"", b"b"]), &[0, 1, 2], &plain), Ok(()));
    assert_fault(assign(spans(&[(0, 5)]), &[0, 0], &plain), "twice");
    assert_fault(assign(spans(&[(0, 5), (1, 6), (0, 5)]), &[0, 1, 2], &plain), "twice");
    assert_fault(assign(labelled(&[(0, 5), (1, 6)], &[b"a", b"a"]), &[0, 1], &plain), "twice");
}

#[test]
fn labels_are_short_text_for_every_window() {
    let (plain, two) = (Description::default(), [(0, 1), (1, 2)]);
    assert_eq!(assign(labelled(&two, &[&[b'x'; 256], b""]), &[0], &plain), Ok(()));
    assert_fault(assign(labelled(&two, &[&[b'x'; 257], b""]), &[0], &plain), "256 bytes");
    assert_fault(assign(labelled(&two, &[b"a"]), &[0], &plain), "1 labels for 2");
    assert_fault(assign(labelled(&two, &[b"\xc3", b"\xa9"]), &[0], &plain), "UTF-8");
}

#[test]
fn a_window_is_kept_no_longer_than_was_declared() {
    let kept = |keep_until: &[i64]| wire::Windows { keep_until: keep_until.into(), ..spans(&[(0, 10)]) };
    let keeps = Description { keeps_for: std::time::Duration::from_millis(5), ..Description::default() };
    assert_eq!(assign(kept(&[15]), &[0], &keeps), Ok(()));
    assert_fault(assign(kept(&[16]), &[0], &keeps), "keeps-for");
    assert_fault(assign(kept(&[11]), &[0], &Description::default()), "keeps-for");
    assert_fault(assign(kept(&[10, 10]), &[0], &keeps), "only some");
}

#[test]
fn merging_windows_and_slices_come_one_to_a_row_and_unlabelled() {
    let merging = Description { merging: true, ..Description::default() };
    let slices = Description { slices: true, ..Description::default() };
    for description in [&merging, &slices] {
        assert_eq!(assign(spans(&[(5, 9), (0, 5), (5, 9)]), &[1], description), Ok(()));
        assert_fault(assign(spans(&[(0, 5), (5, 9)]), &[0, 1], description), "more than one");
        assert_fault(assign(labelled(&[(0, 5)], &[b"a"]), &[0], description), "labelled");
    }
    assert_fault(assign(spans(&[(4, 9), (20, 30), (0, 5)]), &[0], &slices), "overlap");
}

#[test]
fn a_slices_windows_hold_it_and_come_in_order() {
    let slices = Description { slices: true, ..Description::default() };
    let limits = Limits { windows: 3, ..Limits::default() };
    let reply =
        |bounds: &[(i64, i64)]| windows_of_slice(spans(bounds), Bounds::new(10, 20), &slices, &limits);
    assert!(reply(&[(10, 20), (0, 20), (10, 30)]).is_ok() && reply(&[]).is_ok());
    assert_fault(reply(&[(11, 30)]), "does not hold");
    assert_fault(reply(&[(0, 19)]), "does not hold");
    assert_fault(reply(&[(10, 30), (0, 20)]), "out of order");
    assert_fault(reply(&[(0, 20), (10, 20), (0, 20)]), "twice");
    assert_fault(reply(&[(0, 20), (0, 30), (0, 40), (0, 50)]), "more than 3");
}
