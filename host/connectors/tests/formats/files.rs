//! Files and folders: encodings, limits, and resuming.

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;

use flate2::Compression;
use flate2::write::GzEncoder;
use mullion_model::service::Link;
use mullion_model::source::{Backlog, MAX_RECORD_BYTES, Positions};
use serde_json::json;

use crate::folder::source_of;
use crate::folder::{Folder, TEXT, Yield, assert_says, decode, decode_with};

fn lines(count: usize) -> String {
    (0..count).map(|index| format!("{{\"t\":{index},\"v\":\"é😀{index}\"}}\n")).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn encodings(text: &str) -> [Vec<u8>; 8] {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    [
        text.into(),
        text.trim_end().replace('\n', "\r").into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        [gzip(&marked.as_bytes()[..100]), gzip(&marked.as_bytes()[100..])].concat(),
        zstd::encode_all(text.as_bytes(), 1).unwrap(),
        marked.into(),
    ]
}

#[test]
fn every_encoding_gives_the_same_rows_and_resumes_where_it_stopped() {
    let csv: String = (0..1500).map(|index| format!("{index},é😀{index}\n")).collect();
    let expected: Vec<_> = (0..1500).map(|index| format!("é😀{index}")).collect();
    for (name, text) in [("in.jsonl", format!("\n{}", lines(1500))), ("in.csv", format!("t,v\n{csv}"))] {
        for content in encodings(&text) {
            let (folder, mut all) = (Folder::with(name, &content), Yield::default());
            for rounds in [0, 1, 7, 50, usize::MAX, usize::MAX] {
                let part =
                    Yield::of(&mut *folder.open(name, TEXT, Some(&all.positions)).unwrap(), 13, rounds);
                part.assert_dead(&[]);
                all.rows.extend(part.rows);
                all.lines.extend(part.lines);
                all.positions = part.positions;
            }
            assert_eq!((all.values(), &all.lines), (json!(expected), &(2..1502).collect()));
            assert_eq!(decode(name, content, TEXT).rows, all.rows);
        }
    }
}

#[test]
fn a_legacy_code_page_is_read_once_it_is_named_and_a_byte_order_mark_still_wins() {
    let western = b"t,v\n0,caf\xe9 \x80\n";
    decode("in.csv", western, TEXT).assert_dead(&[(2, "`encoding`")]);
    for (label, content, text) in [
        ("Windows-1252", &western[..], "café €"),
        ("windows-1252", "\u{feff}t,v\n0,é".as_bytes(), "é"),
        // The second byte of its first character is a backslash.
        ("shift_jis", b"t,v\n0,\x95\x5c\x8e\xa6", "表示"),
    ] {
        assert_eq!(
            decode_with(&format!("encoding = '{label}'"), "in.csv", content, TEXT).values(),
            json!([text])
        );
    }
    assert_says(
        &Folder::with("in.csv", "").setting("encoding = 'ansi'").refusal("in.csv", TEXT),
        "unknown encoding",
    );
}

#[test]
fn a_compressed_file_has_the_format_of_its_inner_name_and_must_be_whole() {
    assert_eq!(decode("in.CSV.gz", gzip(b"t,v\n0,a"), TEXT).values(), json!(["a"]));
    let packed = gzip(lines(5000).as_bytes());
    let folder = Folder::with("in.jsonl.gz", &packed[..packed.len() - 1]);
    let error = folder.open("in.jsonl.gz", TEXT, None).unwrap().read(0, 10_000).err().unwrap();
    assert_says(&format!("{error:#}"), "in.jsonl.gz: its gzip data is cut short or damaged");
}

#[test]
fn a_line_that_unpacks_to_a_gigabyte_is_one_small_dead_letter() {
    let pack = |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap();
    let content =
        [pack(&vec![b'x'; 1 << 24]).repeat(64), pack(format!("\n{}", lines(1)).as_bytes())].concat();
    let read = Folder::with("in.jsonl.zst", content).read("in.jsonl.zst", TEXT, 1000);
    assert_eq!(read.lines, [2]);
    read.assert_dead(&[(1, "limit of 16 MiB")]);
}

#[test]
fn broken_utf16_spoils_only_its_own_record() {
    let units = "\u{feff}t,v\n0,a?\n0,b\n0,c"
        .encode_utf16()
        .map(|unit| if unit == u16::from(b'?') { 0xd800 } else { unit });
    let read = decode("in.csv", units.flat_map(u16::to_le_bytes).chain([7]).collect::<Vec<_>>(), TEXT);
    assert_eq!(read.values(), json!(["b"]));
    read.assert_dead(&[(2, "UTF-8"), (4, "UTF-8")]);
}

#[test]
fn a_file_with_no_records_just_ends() {
    for (name, content) in [
        ("in.jsonl", ""),
        ("in.jsonl", "\u{feff}\n \r\n"),
        ("in.csv", ""),
        ("in.csv", "\n"),
        ("in.csv", "t,v"),
    ] {
        let read = decode(name, content, TEXT);
        assert_eq!((read.rows.len(), read.dead.len()), (0, 0));
    }
}

#[test]
fn a_record_may_be_as_large_as_the_limit_and_no_larger() {
    for (name, header, before, after) in
        [("in.jsonl", "\n", r#"{"t":0,"v":"a","x":""#, r#""}"#), ("in.csv", "t,v,x\n", "0,a,\"", "\"")]
    {
        let record =
            |size: usize| format!("{before}{}{after}", "x".repeat(size - before.len() - after.len()));
        let records = [MAX_RECORD_BYTES, MAX_RECORD_BYTES + 1, 100, MAX_RECORD_BYTES + 1].map(record);
        let read = decode(name, format!("{header}{}", records.join("\n")), TEXT);
        assert_eq!(read.lines, [2, 4]);
        read.assert_dead(&[(3, "limit of 16 MiB"), (5, "limit of 16 MiB")]);
    }
}

#[test]
fn a_line_of_gigabytes_is_one_small_dead_letter() {
    let folder = Folder::with("in.jsonl", lines(1));
    let file = fs::File::options().write(true).open(folder.path("in.jsonl")).unwrap();
    file.write_all_at(format!("\n{}", lines(1)).as_bytes(), 2 << 30).unwrap();
    let read = folder.read("in.jsonl", TEXT, 1000);
    assert_eq!((&read.lines[..], read.dead[0].record.len()), (&[1, 3][..], 1024));
    read.assert_dead(&[(2, "limit of 16 MiB")]);
}

#[test]
fn what_cannot_be_read_is_refused_with_its_cause() {
    let folder = Folder::with("empty/.hidden", "");
    folder.write("in.jsonl.gz", b"\x1f\x8b\x08\0");
    folder.write("in.csv", b"PK\x03\x04");
    for (input, why) in [
        ("absent", "does not exist"),
        ("empty", "has no files"),
        ("in.jsonl.gz", "gzip"),
        ("in.csv", "workbook"),
    ] {
        assert_says(&folder.refusal(input, TEXT), why);
    }
}

#[test]
fn a_sink_may_not_write_over_the_input_or_into_its_folder() {
    let folder = Folder::with("in/a.jsonl", lines(1));
    fs::hard_link(folder.path("in/a.jsonl"), folder.path("link.jsonl")).unwrap();
    for (input, output) in [("in/a.jsonl", "link.jsonl"), ("in", "link.jsonl"), ("in", "in/new.jsonl")] {
        let refusal = source_of(&folder.pipeline(input, TEXT, output)).err().unwrap();
        assert_says(&refusal.message, "part of the input");
    }
    assert!(source_of(&folder.pipeline("in/a.jsonl", TEXT, "in/new.jsonl")).is_ok());
}

#[test]
fn a_folder_has_one_partition_for_each_visible_file_in_its_own_format() {
    let folder = Folder::with("in/b.CSV", "v,t\nb,0\n");
    folder.write("in/a.jsonl", r#"{"t":0,"v":"a"}"#);
    folder.write("in/.a.jsonl.swp", "junk");
    let mut source = folder.open("in", TEXT, None).unwrap();
    assert_eq!(source.partitions(), ["a.jsonl", "b.CSV"]);
    assert_eq!(Yield::of(&mut *source, 10, usize::MAX).values(), json!(["a", "b"]));
    assert_eq!(source.backlog(), Some(Backlog::Bytes { read: 23, total: 23 }));
}

#[test]
fn a_folder_is_read_to_any_depth_without_its_markers_links_and_outputs() {
    let folder = Folder::new();
    let data = ["_kind=a/x.json", "day=1/hour=2/part-0.json", "day=2/part-0.json"];
    data.iter().for_each(|name| folder.write(&format!("in/{name}"), json!({"t": 0, "v": name}).to_string()));
    for junk in [
        "_SUCCESS",
        "day=2/_SUCCESS",
        "day=2/.part-0.json.crc",
        "_temporary/0/part-0.json",
        "day=2/part-0.json~",
        "day=2/part-1.json._COPYING_",
        "day=2_$folder$",
        "Thumbs.db",
        "~$book.xlsx",
        "out/rows.jsonl",
        "state/format",
        "state/lock",
    ] {
        folder.write(&format!("in/{junk}"), "junk");
    }
    std::os::unix::fs::symlink("..", folder.path("in/day=2/up")).unwrap();
    let mut source = source_of(&folder.pipeline("in", TEXT, "in/out/rows.jsonl")).unwrap();
    source.open(None, Link::default()).unwrap();
    assert_eq!(source.partitions(), data);
    assert_eq!(Yield::of(&mut *source, 10, usize::MAX).values(), json!(data));
}

#[test]
fn state_that_names_a_marker_and_no_inner_folder_goes_on_with_its_own_files() {
    let folder = Folder::with("in/a.jsonl", lines(1000));
    let marked = |mut positions: Positions| {
        positions.insert("_a.jsonl".into(), positions["a.jsonl"].clone());
        positions
    };
    let (midway, finished) = (marked(stopped_after(&folder, 1)), marked(stopped_after(&folder, usize::MAX)));
    folder.write("in/_a.jsonl", lines(1000));
    let rest = |positions| {
        Yield::of(&mut *folder.open("in", TEXT, Some(positions)).unwrap(), 500, usize::MAX).rows.len()
    };
    assert_eq!(
        rest(&midway),
        2 * (1000 - Yield::of(&mut *folder.open("in", TEXT, None).unwrap(), 500, 1).rows.len())
    );
    folder.write("in/inner/b.jsonl", lines(1));
    assert_eq!(rest(&finished), 0);
}

#[test]
#[cfg(target_os = "linux")]
fn thousands_of_files_share_a_few_descriptors() {
    let folder = Folder::new();
    // A file that fits one read is closed at once.
    let text = lines(3).replace('\n', &format!("{:4000}\n", ""));
    (0..2000).for_each(|index| folder.write(&format!("in/{index}.jsonl"), &text));
    let mut source = folder.open("in", TEXT, None).unwrap();
    let first = Yield::of(&mut *source, 1, 1);
    let targets =
        fs::read_dir("/proc/self/fd").unwrap().filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
    assert!((1..=32).contains(&targets.filter(|target| target.starts_with(folder.path("in"))).count()));
    assert_eq!((first.rows.len(), Yield::of(&mut *source, 1, usize::MAX).rows.len()), (2000, 4000));
}

fn stopped_after(folder: &Folder, rounds: usize) -> Positions {
    Yield::of(&mut *folder.open("in", TEXT, None).unwrap(), 500, rounds).positions
}

fn refusal(folder: &Folder, positions: &Positions) -> String {
    folder.open("in", TEXT, Some(positions)).err().expect("the input is refused").to_string()
}

#[test]
fn a_file_that_is_no_longer_the_same_is_refused_with_the_cause() {
    let (folder, text) = (Folder::with("in/b.jsonl", ""), lines(1000));
    folder.write("in/a.jsonl", &text);
    let positions = stopped_after(&folder, 1);
    for (content, why) in [
        (lines(999), "shorter"),
        (text.replacen('0', "9", 1), "first bytes differ"),
        (text.replace("😀300", "😀three hundred"), "changed or replaced before line"),
    ] {
        folder.write("in/a.jsonl", content);
        assert_says(&refusal(&folder, &positions), why);
    }
    fs::remove_file(folder.path("in/a.jsonl")).unwrap();
    assert_says(&refusal(&folder, &positions), "a.jsonl: it is missing");
    assert_says(&refusal(&folder, &[("b.jsonl".into(), "file/2 offset=0".into())].into()), "newer version");
}

#[test]
fn an_input_may_grow_only_until_it_is_read_to_its_end() {
    let folder = Folder::with("in/a.jsonl", lines(1000));
    let (midway, finished) = (stopped_after(&folder, 1), stopped_after(&folder, usize::MAX));
    folder.write("in/b.jsonl", lines(1));
    assert_says(&refusal(&folder, &finished), "b.jsonl: it is new");
    folder.write("in/a.jsonl", lines(1001));
    assert_says(&refusal(&folder, &finished), "a.jsonl: it has grown");
    let rest = Yield::of(&mut *folder.open("in", TEXT, Some(&midway)).unwrap(), 5000, usize::MAX);
    assert_eq!((rest.lines.iter().max(), rest.lines.iter().min()), (Some(&1001), Some(&1)));
}

#[test]
fn a_file_that_shrinks_during_the_run_stops_it() {
    let folder = Folder::with("in.jsonl", lines(1000));
    let mut source = folder.open("in.jsonl", TEXT, None).unwrap();
    folder.write("in.jsonl", "");
    assert_says(&format!("{:#}", source.read(0, 10).err().unwrap()), "shortened during the run");
}
