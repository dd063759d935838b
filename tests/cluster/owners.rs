//! A sink whose earlier owner wakes and goes on, up to the checkpoint that tells it that it has lost its task.

use std::io;
use std::path::{Path, PathBuf};

use anyhow::Result;
use mullion_harness::{SOURCE, Scratch};
use mullion_model::pipeline::{Environment, Overrides, Pipeline};
use mullion_model::service::Link;
use mullion_model::sink::{CheckpointId, CommitId, Lineage, Prepared, Sink, Start};
use mullion_model::{Column, DataType, Field, Rows, Schema, Shape};
use serde_json::json;

use crate::iceberg::rig::{Lake, peer};
use crate::services::{Hashes, unique};

struct Disk;

impl Environment for Disk {
    fn read(&self, path: &Path) -> io::Result<String> {
        std::fs::read_to_string(path)
    }

    fn variable(&self, _: &str) -> Option<String> {
        None
    }

    fn canonical(&self, path: &Path) -> PathBuf {
        path.into()
    }
}

/// One run of a task's sink, driven as the engine does it.
struct Owner {
    sink: Box<dyn Sink>,
    /// The last checkpoint that it knows.
    last: Option<Prepared>,
}

impl Owner {
    fn new(scratch: &Scratch, task: &str, last: Option<Prepared>) -> Self {
        let pipeline = Pipeline::load(&scratch.path("pipeline.toml"), &Overrides::default(), &Disk).unwrap();
        let shape = Shape { schema: schema(), ..Shape::default() };
        let sink = mullion_connectors::task_sink(&pipeline.name, task, &pipeline.sinks[0], &shape).unwrap();
        Self { sink, last }
    }

    fn open(&mut self) -> Result<()> {
        self.sink.open(self.last.clone().map_or(Start::Fresh, Start::Resumed), Link::default())
    }

    fn write(&mut self, numbers: &[i64]) -> Result<()> {
        let column = Column::Int(numbers.iter().copied().collect());
        self.sink.write(&Rows::new(schema(), vec![column], numbers.len()))
    }

    /// Writes these numbers, and prepares a checkpoint.
    fn prepare(&mut self, numbers: &[i64]) -> Result<()> {
        self.write(numbers)?;
        let checkpoint = CheckpointId(self.last.as_ref().map_or(1, |last| last.id.checkpoint.0 + 1));
        let id = CommitId { lineage: Lineage(1), checkpoint };
        self.last = Some(Prepared { id, token: self.sink.prepare(id)? });
        Ok(())
    }

    fn commit(&mut self) -> Result<()> {
        self.sink.commit(self.last.as_ref().unwrap())
    }

    fn checkpoint(&mut self, numbers: &[i64]) -> Result<()> {
        self.prepare(numbers).and_then(|()| self.commit())
    }

    fn begin(&mut self) -> Result<()> {
        self.open().and_then(|()| self.checkpoint(&[]))
    }
}

fn schema() -> Schema {
    [Field::new("n", DataType::Int)].into_iter().collect()
}

type Act = fn(&mut Owner) -> Result<()>;

#[test]
fn iceberg_gets_each_row_once_wherever_the_earlier_owner_slept_and_whenever_it_wakes() {
    // What it has done when it falls asleep, and what it does on waking. The row 9 is in no checkpoint.
    let sleeps: [(Act, Act); 3] = [
        (|_| Ok(()), |old| old.open().and_then(|()| old.prepare(&[]))),
        (
            |old| old.open().and_then(|()| old.prepare(&[])),
            |old| old.commit().and_then(|()| old.prepare(&[9])),
        ),
        (
            |old| old.begin().and_then(|()| old.prepare(&[2])),
            |old| old.commit().and_then(|()| old.prepare(&[9])),
        ),
    ];
    let successor: [Act; 5] = [
        |new| new.begin(),
        |new| new.prepare(&[3]),
        |new| new.commit(),
        |new| new.checkpoint(&[4]),
        |new| new.checkpoint(&[5]),
    ];
    let mut lake = Lake::new();
    for (sleep, (before, after)) in sleeps.iter().enumerate() {
        for waking in 0..=successor.len() {
            lake.table = format!("db.rows_{sleep}_{waking}");
            lake.pipeline(
                "",
                "source",
                "commit_every = '0s'\nupkeep = { compact_at = 2, keep_snapshots = 1 }",
            );
            let mut first = Owner::new(&lake.scratch, "sink.lake/0", None);
            first.begin().and_then(|()| first.prepare(&[1])).unwrap();
            let mut old = Owner::new(&lake.scratch, "sink.lake/0", first.last);
            before(&mut old).unwrap();

            let mut new = Owner::new(&lake.scratch, "sink.lake/0", old.last.clone());
            successor[..waking].iter().for_each(|act| act(&mut new).unwrap());
            // It may well fail.
            _ = after(&mut old);
            successor[waking..].iter().for_each(|act| act(&mut new).unwrap());

            let sql = format!("SELECT n FROM {} ORDER BY n", lake.table);
            let rows = peer("query", json!({ "lake": lake.catalog, "sql": sql, "tables": [lake.table] }));
            let expected = (1..=5).filter(|&n| n != 2 || sleep == 2).map(|n| json!({ "n": n }));
            assert_eq!(rows, json!(Vec::from_iter(expected)), "{}", lake.table);
        }
    }
}

#[test]
fn a_successor_with_more_memory_cuts_waiting_rows_into_the_same_commits() {
    // Each half fills a commit of the least size, 4 MiB.
    let (lake, half) = (Lake::with(""), vec![7; 600_000]);
    let mut old = Owner::new(&lake.scratch, "sink.lake/0", None);
    old.begin().and_then(|()| old.write(&half)).and_then(|()| old.prepare(&half)).unwrap();
    let mut new = Owner::new(&lake.scratch, "sink.lake/0", old.last);
    new.sink.allow_memory(1 << 30);
    new.begin().unwrap();
    assert_eq!(lake.describe()["operations"], json!(["append", "append"]));
}

#[test]
fn redis_takes_nothing_from_an_earlier_owner_once_a_later_one_has_written() {
    let (scratch, redis, name) = (Scratch::new(), Hashes::shared(), unique("owners"));
    let sink =
        format!("[sinks.now]\ninput = 'source'\ntype = 'redis'\nurl = '{}'\nkey = '{name}'", redis.url);
    scratch.write("pipeline.toml", SOURCE.replace("test", &name) + &sink);
    let mut old = Owner::new(&scratch, "source/0", None);
    old.begin().and_then(|()| old.checkpoint(&[1])).unwrap();
    let mut new = Owner::new(&scratch, "source/0", old.last.clone());
    new.begin().and_then(|()| new.checkpoint(&[3])).unwrap();

    let refusal = format!("{:#}", old.prepare(&[2]).unwrap_err());
    assert!(refusal.contains("a later owner"), "{refusal}");
    assert_eq!(redis.get(&name)["n"], "3");

    // Another task's checkpoints have numbers of their own.
    let mut other = Owner::new(&scratch, "source/1", None);
    other.begin().and_then(|()| other.checkpoint(&[4])).unwrap();
    assert_eq!(redis.get(&name)["n"], "4");
}
