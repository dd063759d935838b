//! Sinks that are allowed, but whose hashes would hold other rows than their user is likely to want.

use mullion_model::Shape;
use mullion_model::pipeline::{Output, Pipeline, SinkSpec, StepKind, Stream};
use mullion_model::schema::{WINDOW_END, WINDOW_START};

use super::server::Server;
use super::template::Template;

/// A sink, and where its rows go.
struct Target<'a> {
    sink: &'a SinkSpec,
    key: &'a str,
    template: Template,
    server: Server,
}

/// As [`crate::sink_warnings`].
pub(crate) fn warnings(
    pipeline: &Pipeline,
    shape: impl Fn(&Stream) -> Shape,
    shows_open_overlaps: impl Fn(&Stream) -> bool,
) -> Vec<String> {
    let targets = Vec::from_iter(pipeline.sinks.iter().filter_map(|sink| Target::of(sink, &shape)));
    let mut warnings = Vec::new();
    for (index, target) in targets.iter().enumerate() {
        warnings.extend(targets[..index].iter().filter_map(|earlier| earlier.shared_with(target)));
        warnings.extend(target.merged_keys(pipeline));
        if !target.uses(WINDOW_START)
            && !target.uses(WINDOW_END)
            && shows_open_overlaps(&target.sink.input.value)
        {
            warnings.push(format!(
                "sink `{}` would hold each key's window that has only just opened, since windows overlap and the \
                 latest wins; give the step emit = \"on-close\" for the latest whole one, or add {{window_end}} to `key`",
                target.sink.name
            ));
        }
    }
    warnings
}

impl<'a> Target<'a> {
    fn of(sink: &'a SinkSpec, shape: impl Fn(&Stream) -> Shape) -> Option<Self> {
        let Output::Redis { url, key, .. } = &sink.output.value else { return None };
        let template = Template::new(&key.value, &shape(&sink.input.value)).ok()?;
        Some(Self { sink, key: &key.value, template, server: Server::new(url).ok()? })
    }

    fn uses(&self, column: &str) -> bool {
        self.template.columns().any(|used| used == column)
    }

    fn shared_with(&self, other: &Self) -> Option<String> {
        (self.server.is_same_database(&other.server) && self.template.is_like(&other.template)).then(|| {
            format!(
                "the sinks `{}` and `{}` both write the hashes `{}`, where each erases the other's fields; \
                 give each a `key` of its own",
                self.sink.name, other.sink.name, self.key
            )
        })
    }

    /// Says nothing behind a transform, which may have filtered by the missing column or put another in its place.
    fn merged_keys(&self, pipeline: &Pipeline) -> Option<String> {
        let Stream::Step(name) = &self.sink.input.value else { return None };
        let step = pipeline.steps.iter().find(|step| step.name == *name)?;
        let StepKind::Window(window) = &step.kind else { return None };
        let missing = &window.key.iter().find(|column| !self.uses(&column.value))?.value;
        Some(format!(
            "sink `{}` writes rows that differ in `{missing}` to one hash, where they replace each other; \
             add {{{missing}}} to `key`",
            self.sink.name
        ))
    }
}
