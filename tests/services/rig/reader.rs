//! A source in the test's own process, read as the engine reads it.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use mullion_harness::wait_until;
use mullion_model::json::to_value;
use mullion_model::pipeline::{Environment, Overrides, Pipeline};
use mullion_model::service::Link;
use mullion_model::source::{Positions, Read, Source};
use serde_json::Value;

use super::Topic;

/// The settings that name these topics in a source.
pub fn listing(topics: &[&Topic]) -> String {
    let names = Vec::from_iter(topics.iter().map(|topic| &topic.name));
    format!("type = 'kafka'\nbrokers = {:?}\ntopic = {names:?}", topics[0].cluster.brokers)
}

/// A pipeline with one source, which has these settings and fields.
pub fn pipeline(name: &str, source: &str, settings: &str, fields: &str) -> Pipeline {
    let text = format!(
        "name = '{name}'\n[sources.{source}]\n{settings}\nfields = {{ {fields} }}\n\
         [sinks.out]\ninput = '{source}'\ntype = 'stdout'\n"
    );
    Pipeline::load(Path::new("pipeline.toml"), &Overrides::default(), &Text(text)).unwrap()
}

struct Text(String);

impl Environment for Text {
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

pub struct Reader {
    pub source: Box<dyn Source>,
    /// What a checkpoint would hold.
    pub positions: Positions,
    pub rows: Vec<Value>,
    /// The partitions that have ended.
    pub ended: BTreeSet<String>,
}

impl Reader {
    /// A source with these settings and the field `value`, not yet opened.
    pub fn new(topics: &[&Topic], settings: &str) -> Self {
        let settings = format!("{}\n{settings}", listing(topics));
        Self::of(&pipeline(&super::unique("reader"), "events", &settings, "value = 'int'"))
    }

    pub fn of(pipeline: &Pipeline) -> Self {
        let source = mullion_connectors::source(pipeline, &pipeline.sources[0]).unwrap();
        Self { source, positions: Positions::new(), rows: Vec::new(), ended: BTreeSet::new() }
    }

    #[track_caller]
    pub fn open(mut self, resume: Option<&Positions>) -> Self {
        self.source.open(resume, Link::default()).unwrap();
        self.positions = self.source.start_positions();
        self
    }

    /// Why it does not open.
    #[track_caller]
    pub fn refusal(mut self, resume: &Positions) -> String {
        self.source.open(Some(resume), Link::default()).unwrap_err().to_string()
    }

    /// Asks each partition for one message at a time, until the condition holds.
    #[track_caller]
    pub fn read_until(&mut self, what: &str, condition: impl Fn(&Self) -> bool) -> &mut Self {
        wait_until(what, || {
            self.source.wait(Duration::ZERO).unwrap();
            for (index, name) in self.source.partitions().to_vec().into_iter().enumerate() {
                match self.source.read(index, 1).unwrap() {
                    Read::Chunk(chunk) => {
                        assert!(!self.ended.contains(&name), "{name} goes on after its end");
                        let decoded = (chunk.decode)();
                        assert_eq!(decoded.dead, []);
                        self.rows.extend((0..decoded.rows.len).map(|row| to_value(&decoded.rows, row)));
                        self.positions.insert(name, chunk.position);
                    }
                    Read::Ended => _ = self.ended.insert(name),
                    Read::Behind | Read::CaughtUp => {}
                }
            }
            condition(self)
        });
        self
    }

    #[track_caller]
    pub fn read_rows(&mut self, count: usize) -> &mut Self {
        self.read_until("the rows", |reader| reader.rows.len() >= count)
    }

    #[track_caller]
    pub fn read_to_end(&mut self) -> &mut Self {
        self.read_until("the end", |reader| reader.ended.len() == reader.source.partitions().len())
    }

    /// The field `value` of each row so far, in rising order.
    pub fn values(&self) -> Vec<i64> {
        let mut values = Vec::from_iter(self.rows.iter().map(|row| row["value"].as_i64().unwrap()));
        values.sort_unstable();
        values
    }
}
