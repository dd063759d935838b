//! The file sink. Dropping one without a `prepare` is a crash.

use std::time::Duration;
use std::{fs, io};

use anyhow::Result;
use mullion_model::service::{Abandoned, Link};
use mullion_model::sink::{CheckpointId, CommitId, Lineage, Prepared, Sink, Start};
use mullion_model::{Column, DataType, Field, Rows, Shape};

use crate::folder::{Folder, assert_says};
use crate::pipes::make_pipe;

const OUT: &str = "out/deep/rows.jsonl";

fn sink(folder: &Folder, path: &str) -> Result<Box<dyn Sink>> {
    Ok(mullion_connectors::sink("test", &folder.pipeline("in", "", path).sinks[0], &Shape::default())?)
}

fn open(folder: &Folder, path: &str, start: Start) -> Result<Box<dyn Sink>> {
    let mut sink = sink(folder, path)?;
    sink.open(start, Link::default()).map(|()| sink)
}

fn refusal(folder: &Folder, path: &str, start: Start) -> String {
    format!("{:#}", open(folder, path, start).err().expect("the sink is refused"))
}

fn write(sink: &mut dyn Sink, numbers: impl IntoIterator<Item = i64>) -> Result<()> {
    let column = Column::Int(numbers.into_iter().collect());
    let len = column.array().len();
    sink.write(&Rows::new([Field::new("n", DataType::Int)].into_iter().collect(), vec![column], len))?;
    sink.flush()
}

fn checkpoint(sink: &mut dyn Sink) -> Start {
    let id = CommitId { lineage: Lineage(1), checkpoint: CheckpointId(1) };
    let prepared = Prepared { id, token: sink.prepare(id).unwrap() };
    sink.commit(&prepared).unwrap();
    Start::Resumed(prepared)
}

/// Writes some rows, takes a checkpoint, writes more and crashes.
fn run(folder: &Folder, path: &str, start: Start, kept: std::ops::Range<i64>) -> Start {
    let mut sink = open(folder, path, start).unwrap();
    write(&mut *sink, kept.clone()).unwrap();
    let resume = checkpoint(&mut *sink);
    write(&mut *sink, [kept.end]).unwrap();
    resume
}

fn lines(numbers: impl IntoIterator<Item = i64>) -> String {
    numbers.into_iter().map(|number| format!("{{\"n\":{number}}}\n")).collect()
}

#[test]
fn each_row_is_there_once_after_any_number_of_crashes() {
    let (folder, mut start) = (Folder::new(), Start::Fresh);
    for kept in [0..0, 0..2, 2..2, 2..50_000] {
        start = run(&folder, OUT, start, kept);
    }
    open(&folder, "out/../out/deep/rows.jsonl", start).unwrap();
    assert_eq!(folder.text(OUT), lines(0..50_000));
}

#[test]
fn a_run_with_no_state_starts_the_file_afresh_but_only_once_it_opens() {
    let folder = Folder::with(OUT, lines(5..9));
    let mut sink = sink(&folder, OUT).unwrap();
    assert_eq!(folder.text(OUT), lines(5..9));
    sink.open(Start::Stateless, Link::default()).unwrap();
    write(&mut *sink, [1]).unwrap();
    assert_eq!(folder.text(OUT), lines([1]));
}

#[test]
fn a_new_state_keeps_earlier_rows_and_does_not_double_its_own() {
    let folder = Folder::with(OUT, "{\"n\":7}\n{\"torn");
    let before_any_row = run(&folder, OUT, Start::Fresh, 0..0);
    write(&mut *open(&folder, OUT, before_any_row).unwrap(), 0..2).unwrap();
    assert_eq!(folder.text(OUT), format!("{{\"n\":7}}\n{{\"torn\n{}", lines(0..2)));
}

#[test]
fn a_new_path_is_appended_to_and_the_old_file_is_left_alone() {
    let folder = Folder::with("other.jsonl", lines(10..20));
    let resume = run(&folder, OUT, Start::Fresh, 0..2);
    write(&mut *open(&folder, "other.jsonl", resume).unwrap(), [20]).unwrap();
    assert_eq!((folder.text("other.jsonl"), folder.text(OUT)), (lines(10..21), lines(0..3)));
}

#[test]
fn a_file_that_is_not_the_one_of_the_checkpoint_is_refused_untouched() {
    let folder = Folder::new();
    let resume = run(&folder, OUT, Start::Fresh, 0..5);
    for (content, why) in [(lines(0..4), "shorter"), (lines(1..9), "changed or replaced")] {
        folder.write(OUT, &content);
        assert_says(&refusal(&folder, OUT, resume.clone()), why);
        assert_eq!(folder.text(OUT), content);
    }
    fs::remove_file(folder.path(OUT)).unwrap();
    assert_says(&refusal(&folder, OUT, resume), "missing");

    let empty = run(&folder, OUT, Start::Fresh, 0..0);
    folder.write("another", lines(1..9));
    fs::rename(folder.path("another"), folder.path(OUT)).unwrap();
    assert_says(&refusal(&folder, OUT, empty), "changed or replaced");
}

#[test]
fn two_writers_cannot_share_a_file() {
    let folder = Folder::new();
    let mut first = open(&folder, OUT, Start::Stateless).unwrap();
    write(&mut *first, [1]).unwrap();
    assert_says(&refusal(&folder, OUT, Start::Stateless), "another sink or process");
    assert_eq!(folder.text(OUT), lines([1]));
}

#[test]
fn a_path_that_cannot_be_a_file_is_refused_before_the_run() {
    let folder = Folder::with(OUT, "");
    assert_says(&sink(&folder, "out").err().unwrap().to_string(), "it is a folder");
    assert_says(&sink(&folder, &format!("{OUT}/x")).err().unwrap().to_string(), "is a file, not a folder");
}

#[test]
fn a_device_takes_rows_and_checkpoints() {
    let folder = Folder::new();
    let resume = run(&folder, "/dev/null", Start::Fresh, 0..2);
    assert_eq!(run(&folder, "/dev/null", resume.clone(), 2..4), resume);
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_is_named() {
    let error = write(&mut *open(&Folder::new(), "/dev/full", Start::Fresh).unwrap(), [1]).unwrap_err();
    assert_says(&error.to_string(), "the disk that holds /dev/full is full");
}

#[test]
fn a_pipe_is_waited_for_and_its_closing_can_be_recognised() {
    let (folder, stopping) = (Folder::new(), Link::default());
    make_pipe(&folder, "pipe");
    stopping.give_up_after(Duration::ZERO);
    assert!(sink(&folder, "pipe").unwrap().open(Start::Fresh, stopping).unwrap_err().is::<Abandoned>());

    let path = folder.path("pipe");
    let reader = std::thread::spawn(move || {
        io::BufRead::lines(io::BufReader::new(fs::File::open(path).unwrap())).next()
    });
    let mut sink = open(&folder, "pipe", Start::Fresh).unwrap();
    let error = write(&mut *sink, 0..1_000_000).unwrap_err();
    assert_eq!(reader.join().unwrap().unwrap().unwrap(), r#"{"n":0}"#);
    assert_eq!(error.downcast_ref().map(io::Error::kind), Some(io::ErrorKind::BrokenPipe));
}

#[test]
fn a_probe_creates_nothing_and_refuses_what_cannot_be_written() {
    let folder = Folder::new();
    sink(&folder, OUT).unwrap().probe(Link::default()).unwrap();
    assert!(!folder.path("out").exists());
    // Opening it would wait for a reader.
    make_pipe(&folder, "pipe");
    sink(&folder, "pipe").unwrap().probe(Link::default()).unwrap();

    let _listener = std::os::unix::net::UnixListener::bind(folder.path("socket")).unwrap();
    for (path, reason) in [("socket", "it is a socket"), ("pipe/rows.jsonl", "Not a directory")] {
        assert_says(
            &format!("{:#}", sink(&folder, path).unwrap().probe(Link::default()).unwrap_err()),
            reason,
        );
    }
}
