//! A temporary folder with a pipeline over its files, and what its source yields.

use std::path::{Path, PathBuf};
use std::{fs, io};

use mullion_model::dead_letter::Location;
use mullion_model::json::to_value;
use mullion_model::pipeline::{Environment, Overrides, Pipeline};
use mullion_model::service::Link;
use mullion_model::source::{Chunk, Positions, Read, Source};
use mullion_model::{DeadLetter, Diagnostic};
use serde_json::Value;
use tempfile::TempDir;

/// The field `v` as a string. Every pipeline here also has the event time `t`.
pub const TEXT: &str = r#"v = "string""#;

/// With further settings of its pipeline's source.
pub struct Folder(TempDir, String);

impl Folder {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap(), String::new())
    }

    pub fn with(name: &str, content: impl AsRef<[u8]>) -> Self {
        let folder = Self::new();
        folder.write(name, content);
        folder
    }

    pub fn setting(self, settings: &str) -> Self {
        Self(self.0, settings.into())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn pipeline(&self, input: &str, fields: &str, output: &str) -> Pipeline {
        let settings = &self.1;
        let text = format!(
            "name = 'test'\n[source]\ntype = 'file'\npath = '{input}'\n{settings}\n\
             watermark = {{ field = 't', delay = '0s' }}\n[source.fields]\nt = 'timestamp'\n{fields}\n\
             [sinks.out]\ninput = 'source'\ntype = 'file'\npath = '{output}'\n"
        );
        Pipeline::load(&self.path("pipeline.toml"), &Overrides::default(), &PipelineText(text)).unwrap()
    }

    pub fn source(&self, input: &str, fields: &str) -> Result<Box<dyn Source>, Diagnostic> {
        source_of(&self.pipeline(input, fields, "out/rows.jsonl"))
    }

    pub fn open(
        &self,
        input: &str,
        fields: &str,
        resume: Option<&Positions>,
    ) -> anyhow::Result<Box<dyn Source>> {
        let mut source = self.source(input, fields)?;
        source.open(resume, Link::default()).map(|()| source)
    }

    pub fn read(&self, input: &str, fields: &str, limit: usize) -> Yield {
        Yield::of(&mut *self.open(input, fields, None).unwrap(), limit, usize::MAX)
    }

    pub fn refusal(&self, input: &str, fields: &str) -> String {
        self.source(input, fields).err().expect("the input is refused").to_string()
    }
}

struct PipelineText(String);

impl Environment for PipelineText {
    fn read(&self, _: &Path) -> io::Result<String> {
        Ok(self.0.clone())
    }

    fn variable(&self, _: &str) -> Option<String> {
        None
    }

    fn canonical(&self, path: &Path) -> PathBuf {
        path.into()
    }
}

/// Reads one file, and checks that the size of the chunks makes no difference.
pub fn decode(name: &str, content: impl AsRef<[u8]>, fields: &str) -> Yield {
    decode_with("", name, content, fields)
}

/// The same, with further settings of the source.
pub fn decode_with(settings: &str, name: &str, content: impl AsRef<[u8]>, fields: &str) -> Yield {
    let folder = Folder::with(name, content).setting(settings);
    let whole = folder.read(name, fields, 100_000);
    for limit in [1, 3] {
        let parts = folder.read(name, fields, limit);
        assert!(
            (&parts.rows, &parts.lines, &parts.dead) == (&whole.rows, &whole.lines, &whole.dead),
            "limit {limit}"
        );
    }
    whole
}

#[derive(Default)]
pub struct Yield {
    pub rows: Vec<Value>,
    pub lines: Vec<u64>,
    pub dead: Vec<DeadLetter>,
    pub positions: Positions,
}

impl Yield {
    /// Reads the partitions in turn, to their ends or for some `rounds`.
    pub fn of(source: &mut dyn Source, limit: usize, rounds: usize) -> Self {
        let mut all = Self { positions: source.start_positions(), ..Self::default() };
        for _ in 0..rounds {
            let mut ended = true;
            for (index, name) in source.partitions().to_vec().into_iter().enumerate() {
                match source.read(index, limit).unwrap() {
                    Read::Ended => continue,
                    Read::Chunk(chunk) => all.add_at_most(limit, name, chunk),
                    Read::Behind | Read::CaughtUp => source.wait(std::time::Duration::from_secs(10)).unwrap(),
                }
                ended = false;
            }
            if ended {
                break;
            }
        }
        all
    }

    /// The elements of a record share its line, and an Avro block comes whole.
    fn add_at_most(&mut self, limit: usize, partition: String, chunk: Chunk) {
        let (rows, dead, is_avro) = (self.lines.len(), self.dead.len(), partition.ends_with(".avro"));
        let records = self.add(partition, chunk);
        let rejected = self.dead[dead..].iter().any(|letter| letter.reason.starts_with("element"));
        let is_exploded = rejected || self.lines[rows..].windows(2).any(|pair| pair[0] == pair[1]);
        assert!(records <= limit || is_avro || is_exploded);
    }

    /// Returns the chunk's number of records.
    pub fn add(&mut self, partition: String, chunk: Chunk) -> usize {
        let decoded = (chunk.decode)();
        let records = decoded.rows.len + decoded.dead.len();
        self.positions.insert(partition, chunk.position);
        self.rows.extend((0..decoded.rows.len).map(|row| to_value(&decoded.rows, row)));
        self.lines.extend(decoded.locations);
        self.dead.extend(decoded.dead);
        records
    }

    /// The field `v` of every row.
    pub fn values(&self) -> Value {
        self.rows.iter().map(|row| row["v"].clone()).collect()
    }

    /// Checks each dead letter's line, and a part of its reason.
    #[track_caller]
    pub fn assert_dead(&self, expected: &[(u64, &str)]) {
        let found: Vec<_> =
            self.dead.iter().map(|dead| (dead.origin.as_ref().unwrap().location, &dead.reason)).collect();
        assert_eq!(found.len(), expected.len(), "{found:#?}");
        for ((location, reason), &(line, part)) in found.into_iter().zip(expected) {
            assert!(
                location == Location::Line(line) && reason.contains(part),
                "{location:?}: {reason} lacks {part}"
            );
        }
    }
}

#[track_caller]
pub fn assert_says(message: &str, part: &str) {
    assert!(message.contains(part), "{message:?} lacks {part:?}");
}

/// The only source of a pipeline.
pub fn source_of(pipeline: &Pipeline) -> Result<Box<dyn Source>, Diagnostic> {
    mullion_connectors::source(pipeline, &pipeline.sources[0])
}
