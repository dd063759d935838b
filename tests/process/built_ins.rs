//! `dedupe`, `burst` and `inactivity`.

use std::collections::BTreeMap;

use mullion_harness::{Scratch, final_table};

use crate::model::{bursts, firsts, late, silences};
use crate::order::{records_in, sorted};
use crate::rig::{
    Record, SPLITS, assert_rows, by_key, folder, record, resume, run, send, stream, watermarked,
};

pub const STEPS: &str = r#"
[steps.firsts]
key = ["key"]
process = { use = "dedupe", within = "30ms" }

[steps.bursts]
key = ["key"]
process = { use = "burst", count = 4, within = "25ms" }

[steps.silences]
key = ["key"]
process = { use = "inactivity", after = "18ms" }
"#;

#[track_caller]
pub fn assert_built_ins(scratch: &Scratch, records: &[Record], what: impl std::fmt::Debug) {
    let (passed, too_late) = firsts(records, 30);
    assert_rows(&records_in(scratch, "firsts"), &passed, &what);
    assert_rows(&sorted(records_in(scratch, "firsts.late")), &sorted(too_late), &what);
    assert_rows(
        &by_key(scratch, "bursts", ["count", "first_time", "last_time"]),
        &bursts(records, 4, 25),
        &what,
    );
    assert_rows(&by_key(scratch, "silences", ["last_time", "count"]), &silences(records, 18), &what);
    assert_rows(&sorted(records_in(scratch, "silences.late")), &sorted(late(records)), &what);
}

#[test]
fn each_gives_the_rows_of_its_definition() {
    let records = stream(5, 2000, 12);
    let scratch = folder(STEPS, &records);
    for split in SPLITS {
        run(&scratch, split).succeeded();
        assert_built_ins(&scratch, &records, split);
    }
}

#[test]
fn dedupe_into_a_sliding_count_is_the_same_when_every_record_comes_twice() {
    let steps = r#"
        [steps.once]
        key = ["key", "value"]
        process = { use = "dedupe", within = "50ms" }

        [steps.counted]
        input = "once"
        key = ["key"]
        window = { use = "sliding", size = "100ms", slide = "20ms" }
        aggregate = { use = "stats" }
    "#;
    let distinct = |(number, Record(key, time, _)): (u32, Record)| Record(key, time, number.into());
    let records: Vec<Record> = (0..).zip(stream(6, 1000, 8)).map(distinct).collect();
    let mut expected = BTreeMap::new();
    for (Record(key, time, _), watermark) in
        watermarked(&records).filter(|(record, watermark)| record.1 + 50 > *watermark)
    {
        let starts = (0..5).map(|slides| time - time % 20 - 20 * slides);
        for start in starts.filter(|start| start + 99 > watermark) {
            *expected.entry((vec![key.clone()], start, start + 100)).or_default() += 1;
        }
    }

    let at_once: Vec<Record> = records.iter().flat_map(|record| [record.clone(), record.clone()]).collect();
    let much_later: Vec<Record> = records.chunks(100).flat_map(|chunk| [chunk, chunk].concat()).collect();
    for (input, split) in
        [(&records, SPLITS[2]), (&at_once, SPLITS[0]), (&at_once, SPLITS[3]), (&much_later, SPLITS[1])]
    {
        let scratch = folder(steps, input);
        run(&scratch, split).succeeded();
        let table = final_table(&scratch.rows("out/counted.jsonl"), &["key"]);
        let counts = table.into_iter().map(|(window, row)| (window, row["count"].as_i64().unwrap()));
        assert_rows(&Vec::from_iter(counts), &Vec::from_iter(expected.clone()), split);
    }
}

#[test]
fn the_watermark_bounds_the_state_of_each() {
    let scratch = folder(STEPS, &[]);
    let mut daemon = resume(&scratch, &[]);
    let keys = |status: serde_json::Value| {
        [0, 1, 2].map(|step| status["steps"][step]["accumulators"].as_u64().unwrap())
    };
    let many = Vec::from_iter((0..500).map(|key| record(&key.to_string(), 1000, 0.0)));
    assert_eq!(keys(send(&mut daemon, &many)), [500; 3]);
    assert_eq!(keys(send(&mut daemon, &[record("last", 2000, 0.0)])), [1; 3]);
    daemon.finish().succeeded();
}
