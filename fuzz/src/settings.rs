//! What a user writes: the pipeline file, its quantities, and Redis key templates.

use std::io;
use std::path::{Path, PathBuf};

use mullion_connectors::decode::MessageDecoder;
use mullion_connectors::fuzzing::redis_keys;
use mullion_model::pipeline::{Environment, Overrides, Pipeline, parse_duration, parse_size};
use mullion_model::{Column, DataType, Field, Rows};

const FILES: [&str; 2] = ["pipeline.toml", "other.toml"];

/// The texts of [`FILES`], which are all that there is.
struct Folder<'a>(Vec<&'a str>);

impl Environment for Folder<'_> {
    fn read(&self, path: &Path) -> io::Result<String> {
        let file = FILES.iter().zip(&self.0).find(|(name, _)| path == Path::new(name));
        file.map(|(_, text)| text.to_string()).ok_or(io::ErrorKind::NotFound.into())
    }

    fn variable(&self, name: &str) -> Option<String> {
        (name == "SET").then(|| "é${".into())
    }

    fn canonical(&self, path: &Path) -> PathBuf {
        path.into()
    }
}

/// A pipeline file, and perhaps one that it refers to.
pub fn pipeline(input: &[u8]) {
    let Some(folder) = crate::texts(input).map(Folder) else { return };
    for text in folder.0[0].split('"') {
        _ = (parse_duration(text), parse_size(text));
    }
    for overrides in
        [Overrides::default(), Overrides { inputs: vec!["-".into()], output: Some("out".into()) }]
    {
        let pipeline = Pipeline::load(Path::new(FILES[0]), &overrides, &folder);
        let check = |pipeline: Pipeline| {
            assert_eq!(pipeline.differences(&pipeline), [""; 0]);
            pipeline.sources.iter().try_for_each(|source| MessageDecoder::new(source).map(drop))
        };
        if let Err(error) = pipeline.and_then(check) {
            assert!(!error.to_string().is_empty());
        }
    }
}

/// A template, and the values of `a` and `b` in two rows. Only equal values may give equal keys.
pub fn redis_key(input: &[u8]) {
    let Some(&[template, a0, a1, b0, b1]) = crate::texts(input).as_deref() else { return };
    let column = |values: [&str; 2]| {
        Column::String(Vec::from(values.map(|value| Some(value).filter(|&value| value != "null"))).into())
    };
    let schema = ["a", "b"].into_iter().map(|name| Field::new(name, DataType::String)).collect();
    let rows = Rows::new(schema, vec![column([a0, a1]), column([b0, b1])], 2);
    if let Ok((names, keys)) = redis_keys(template, &rows) {
        let are_equal = names.iter().all(|name| if name == "a" { a0 == a1 } else { b0 == b1 });
        assert_eq!(keys[0] == keys[1], are_equal);
    }
}
