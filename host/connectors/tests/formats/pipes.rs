//! Input that arrives over time. Standard input goes through the same source as a named pipe.

use std::fs::File;
use std::io::Write;
use std::process::Command;
use std::time::Duration;

use mullion_model::source::{Positions, Read, Source};
use serde_json::json;

use crate::folder::{Folder, TEXT, Yield, assert_says, decode};

pub fn make_pipe(folder: &Folder, name: &str) {
    assert!(Command::new("mkfifo").arg(folder.path(name)).status().unwrap().success());
}

fn piped(name: &str, resume: Option<&Positions>) -> (Box<dyn Source>, File) {
    let folder = Folder::new();
    make_pipe(&folder, name);
    let mut source = folder.open(name, TEXT, resume).unwrap();
    assert!(matches!(source.read(0, 10).unwrap(), Read::CaughtUp), "no writer yet");
    (source, File::options().write(true).open(folder.path(name)).unwrap())
}

fn next(source: &mut dyn Source) -> Read {
    source.wait(Duration::from_secs(10)).unwrap();
    source.read(0, 10).unwrap()
}

#[test]
fn a_record_is_handed_over_as_soon_as_its_line_ends() {
    let (mut source, mut pipe) = piped("events", Some(&[("events".into(), "stream/1".into())].into()));
    for (text, value) in [(&b"{\"t\":0,\"v\":\"a\"}\n{\"t\":0,"[..], "a"), (b"\"v\":\"b\"}\n", "b")] {
        pipe.write_all(text).unwrap();
        let Read::Chunk(chunk) = next(&mut *source) else { panic!("no chunk for {value}") };
        let mut read = Yield::default();
        read.add("events".into(), chunk);
        assert_eq!(read.values(), json!([value]));
        assert!(matches!(source.read(0, 10).unwrap(), Read::CaughtUp));
    }
    drop(pipe);
    assert!(matches!(next(&mut *source), Read::Ended));
}

#[test]
fn bytes_that_come_one_by_one_give_the_rows_of_the_whole_file() {
    let text = "\u{feff}\r\nt;v\r\n0;\"a\r\n😀\"\r\n0;\"open\r\n0;\"b\"\r\n0;c";
    for content in [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        let ((mut source, mut pipe), mut read) = (piped("in.csv", None), Yield::default());
        for &byte in &content {
            pipe.write_all(&[byte]).unwrap();
            source.wait(Duration::from_secs(10)).unwrap();
            while let Read::Chunk(chunk) = source.read(0, 10).unwrap() {
                read.add("in.csv".into(), chunk);
            }
        }
        drop(pipe);
        read.rows.extend(Yield::of(&mut *source, 10, usize::MAX).rows);
        assert_eq!(read.values(), json!(["a\r\n😀", "b", "c"]));
        assert_eq!(read.dead, decode("in.csv", content, TEXT).dead);
    }
}

#[test]
fn a_fast_writer_loses_nothing_around_a_record_that_is_too_large() {
    let (mut source, mut pipe) = piped("events", None);
    let records = "{\"t\":0,\"v\":\"a\"}\n".repeat(20_000);
    let writer =
        std::thread::spawn(move || write!(pipe, "{records}{}\n{records}", "x".repeat(40 << 20)).unwrap());
    let read = Yield::of(&mut *source, 1000, usize::MAX);
    writer.join().unwrap();
    assert_eq!(read.lines, (1..=40_001).filter(|&line| line != 20_001).collect::<Vec<_>>());
    read.assert_dead(&[(20_001, "limit of 16 MiB")]);
}

#[test]
fn a_header_that_does_not_fit_stops_the_run() {
    let (mut source, mut pipe) = piped("in.csv", None);
    pipe.write_all(b"t,w\n").unwrap();
    assert_says(&source.wait(Duration::from_secs(10)).unwrap_err().to_string(), "no column for field `v`");
}

#[test]
fn a_pipe_may_carry_a_compressed_array() {
    let (mut source, mut pipe) = piped("events", None);
    pipe.write_all(&zstd::encode_all(&br#"[{"t":0,"v":"a"},{"t":0,"v":"b"}]"#[..], 1).unwrap()).unwrap();
    drop(pipe);
    assert_eq!(Yield::of(&mut *source, 1, usize::MAX).values(), json!(["a", "b"]));
}
