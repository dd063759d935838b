//! Fields that change while a file or a pipe is being read.

use std::io::Write;
use std::sync::{Arc, mpsc};
use std::task::Wake;
use std::time::Duration;

use mullion_model::Diagnostic;
use mullion_model::service::Link;
use mullion_model::source::{Read, Source};
use serde_json::{Value, json};

use crate::avro::file_of_texts;
use crate::folder::{Folder, TEXT, Yield, assert_says};
use crate::pipes::make_pipe;

const RENAMED: &str = r#"w = { type = "string", from = "v" }"#;

fn reconfigure(
    source: &mut dyn Source,
    folder: &Folder,
    input: &str,
    fields: &str,
) -> Result<(), Diagnostic> {
    source.reconfigure(&folder.pipeline(input, fields, "out/rows.jsonl").sources[0])
}

/// Files whose field `v` has the texts `é0` to `é299`.
fn files() -> [(&'static str, Vec<u8>); 5] {
    let joined = |record: fn(usize) -> String, between| Vec::from_iter((0..300).map(record)).join(between);
    let objects = |between| joined(|n| format!(r#"{{"t":0,"v":"é{n}"}}"#), between);
    let csv = format!("A title\nv;t\n{}", joined(|n| format!("é{n};0"), "\n"));
    let utf16 = format!("\u{feff}{csv}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    [
        ("in.jsonl", objects("\n").into()),
        ("in.json", format!("[{}]", objects(",")).into()),
        ("in.csv", csv.into()),
        ("in.csv.zst", zstd::encode_all(&utf16[..], 1).unwrap()),
        ("in.avro", file_of_texts(300, apache_avro::Codec::Snappy)),
    ]
}

#[test]
fn each_record_is_read_once_by_the_fields_of_its_time_from_a_file_or_a_pipe() {
    for ((name, content), is_pipe) in
        files().into_iter().flat_map(|file| [(file.clone(), false), (file, true)])
    {
        let folder = Folder::new();
        if is_pipe {
            make_pipe(&folder, name);
            let path = folder.path(name);
            std::thread::spawn(move || std::fs::write(path, content).unwrap());
        } else {
            folder.write(name, content);
        }
        let mut source = folder.open(name, TEXT, None).unwrap();
        let chunk = loop {
            match source.read(0, 7).unwrap() {
                Read::Chunk(chunk) => break chunk,
                _ => source.wait(Duration::from_secs(10)).unwrap(),
            }
        };
        reconfigure(&mut *source, &folder, name, RENAMED).unwrap();
        let mut before = Yield::default();
        before.add(name.into(), chunk);
        let after = Yield::of(&mut *source, 7, usize::MAX);

        let texts = before.rows.iter().map(|row| &row["v"]).chain(after.rows.iter().map(|row| &row["w"]));
        let expected = Vec::from_iter((0..300).map(|n| Value::from(format!("é{n}"))));
        assert!(texts.eq(&expected) && !after.rows.is_empty(), "{name}");
        if !is_pipe {
            assert_eq!(after.positions, folder.read(name, TEXT, 7).positions, "{name}");
        }
    }
}

#[test]
fn fields_that_one_file_lacks_change_no_file() {
    let folder = Folder::with("in/a.csv", "t,v,x\n0,a,1\n");
    folder.write("in/b.csv", "t,v\n0,b\n");
    folder.write("in/empty.csv", "");
    let mut source = folder.open("in", TEXT, None).unwrap();
    let refusal = reconfigure(&mut *source, &folder, "in", "x = 'int'").unwrap_err().to_string();
    assert_says(&refusal, "b.csv: the header has no column for field `x`");
    assert_eq!(Yield::of(&mut *source, 9, usize::MAX).values(), json!(["a", "b"]));
}

struct Bell(mpsc::Sender<()>);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        _ = self.0.send(());
    }
}

#[test]
fn a_pipe_wakes_its_one_reader_and_takes_new_fields_before_its_header() {
    let (folder, (bell, rings)) = (Folder::new(), mpsc::channel());
    make_pipe(&folder, "in.csv");
    let mut source = folder.source("in.csv", "x = 'int'").unwrap();
    source.wake_with(Arc::new(Bell(bell)).into());
    source.open(None, Link::default()).unwrap();
    assert_says(&folder.open("in.csv", TEXT, None).err().unwrap().to_string(), "already being read");
    reconfigure(&mut *source, &folder, "in.csv", TEXT).unwrap();

    let mut pipe = std::fs::File::options().write(true).open(folder.path("in.csv")).unwrap();
    pipe.write_all(b"t,v\n0,a\n").unwrap();
    rings.recv_timeout(Duration::from_secs(60)).unwrap();
    assert_eq!(Yield::of(&mut *source, 9, 1).values(), json!(["a"]));
    drop(pipe);
    rings.recv_timeout(Duration::from_secs(60)).unwrap();
    assert!(matches!(source.read(0, 9).unwrap(), Read::Ended));
}
