//! Random edits of a pipeline. They touch only the steps and sinks that they have added, and any source.

use std::collections::BTreeMap;

use super::oracle::Window;
use super::pipeline::{Kind, Part, Pipeline, Source};

const MOST_ADDED_PARTS: usize = 10;
const ADDED: &str = "added";

type Edit = fn(&mut Editor) -> Option<()>;

/// Each kind of edit with its weight. One that finds nothing to work on gives `None`, and changes nothing.
pub const EDITS: [(&str, usize, Edit); 17] = [
    ("add a source", 1, Editor::add_source),
    ("remove a source", 1, Editor::remove_source),
    ("add or remove a field", 2, Editor::change_field),
    ("change a source's settings", 1, Editor::change_source),
    ("add a window", 4, Editor::add_window),
    ("add a step that passes records", 3, Editor::add_passing_step),
    ("add a sink", 1, Editor::add_sink),
    ("remove a step or a sink", 4, Editor::remove_part),
    ("add an aggregate", 2, Editor::add_aggregate),
    ("remove an aggregate", 2, Editor::remove_aggregate),
    ("change a window", 2, Editor::change_window),
    ("change a key", 1, Editor::change_key),
    ("change a filter", 1, Editor::change_filter),
    ("change a union's inputs", 2, Editor::change_union),
    ("change a window's input", 2, Editor::change_input),
    ("change a step's settings", 3, Editor::change_setting),
    ("move a sink", 2, Editor::move_sink),
];

pub struct Editor {
    pub pipeline: Pipeline,
    /// The parts that are gone, whose rows are still to be checked.
    pub removed: BTreeMap<String, Part>,
    /// How often each kind of edit was made.
    pub made: BTreeMap<&'static str, usize>,
    /// What each added source is at first.
    extra: Source,
    random: fastrand::Rng,
    serial: u32,
    /// The time from which all records are sent after the change.
    from: i64,
    /// Whether the daemon will be killed during the change.
    is_interrupted: bool,
}

impl Editor {
    pub fn new(pipeline: Pipeline, extra: Source, random: fastrand::Rng) -> Self {
        Self {
            pipeline,
            removed: BTreeMap::new(),
            made: BTreeMap::new(),
            extra,
            random,
            serial: 0,
            from: 0,
            is_interrupted: false,
        }
    }

    /// Makes one to three edits, or more where they undo each other, and names them.
    pub fn edit(&mut self, from: i64, is_interrupted: bool) -> Vec<&'static str> {
        self.from = from;
        self.is_interrupted = is_interrupted;
        let before = self.pipeline.text();
        let wanted = self.random.usize(1..=3);
        let weighted = Vec::from_iter(EDITS.iter().flat_map(|edit| std::iter::repeat_n(edit, edit.1)));
        let mut names = Vec::new();
        while names.len() < wanted || self.pipeline.text() == before {
            let (name, _, edit) = weighted[self.random.usize(..weighted.len())];
            if edit(self).is_some() {
                *self.made.entry(name).or_default() += 1;
                names.push(*name);
            }
        }
        names
    }

    fn new_name(&mut self, prefix: &str) -> String {
        self.serial += 1;
        format!("{prefix}{}", self.serial)
    }

    /// One of the added parts.
    fn pick(&mut self, fits: impl Fn(&Part) -> bool) -> Option<String> {
        let parts = self.pipeline.parts.iter().filter(|(name, part)| name.starts_with(ADDED) && fits(part));
        self.random.choice(Vec::from_iter(parts.map(|(name, _)| name.clone())))
    }

    fn part(&mut self, name: &str) -> &mut Part {
        self.pipeline.parts.get_mut(name).unwrap()
    }

    fn any_source(&mut self) -> &mut Source {
        self.random.choice(self.pipeline.sources.values_mut()).unwrap()
    }

    /// This many streams of records.
    fn inputs(&mut self, count: usize, is_union: bool) -> Vec<String> {
        let passes = |part: &Part| matches!(part.kind, Kind::Union | Kind::Filter { .. } | Kind::Dedupe);
        let steps = self.pipeline.parts.iter().filter(|(_, part)| passes(part)).map(|(name, _)| name);
        let mut streams = Vec::from_iter(self.pipeline.sources.keys().chain(steps).cloned());
        streams.retain(|stream| !(is_union && self.pipeline.names_its_input(stream)));
        self.random.shuffle(&mut streams);
        streams.truncate(count);
        streams
    }

    fn add(&mut self, kind: Kind) -> Option<()> {
        if self.pipeline.parts.keys().filter(|name| name.starts_with(ADDED)).count() >= MOST_ADDED_PARTS {
            return None;
        }
        let count = match kind {
            Kind::Sink => 1,
            Kind::Union => self.random.usize(1..=3),
            _ => self.random.usize(1..=2),
        };
        let inputs = self.inputs(count, count > 1 || kind == Kind::Union);
        let name = self.new_name(ADDED);
        self.pipeline.add(&name, &inputs, kind, self.from);
        Some(())
    }

    fn fixed_window(&mut self) -> Window {
        let slide = 500 * self.random.i64(1..=3);
        Window::Sliding { size: slide * self.random.i64(1..=2), slide }
    }

    fn window(&mut self) -> Kind {
        let window =
            if self.random.u8(..3) == 0 { Window::Session { gap: 200 } } else { self.fixed_window() };
        Kind::Window { window, is_keyed: true, aggregates: vec![self.new_name("a")] }
    }

    /// It reads its topic from the start, and so is far behind the source that it meets in a window.
    fn add_source(&mut self) -> Option<()> {
        if self.pipeline.sources.keys().any(|name| name.starts_with(ADDED)) {
            return None;
        }
        let source = self.new_name(ADDED);
        self.pipeline.sources.insert(source.clone(), self.extra.clone());
        let step = self.new_name(ADDED);
        let window = self.window();
        self.pipeline.add(&step, &[&source, "left"], window, self.from);
        Some(())
    }

    fn remove_source(&mut self) -> Option<()> {
        let name = self.pipeline.sources.keys().find(|name| name.starts_with(ADDED))?.clone();
        self.remove(&name);
        Some(())
    }

    fn change_field(&mut self) -> Option<()> {
        self.any_source().has_copy ^= true;
        Some(())
    }

    /// Another delay is taken in place. With other properties the source is opened again.
    fn change_source(&mut self) -> Option<()> {
        if self.random.bool() {
            let source = self.any_source();
            source.delay_seconds = 3 - source.delay_seconds;
        } else {
            self.any_source().client = self.new_name("client");
        }
        Some(())
    }

    fn add_window(&mut self) -> Option<()> {
        let window = self.window();
        self.add(window)
    }

    fn add_passing_step(&mut self) -> Option<()> {
        let filter = Kind::Filter { min: -1000, max: self.random.i64(0..1000) };
        let kind = self.random.choice([Kind::Union, filter, Kind::Dedupe])?;
        self.add(kind)
    }

    fn add_sink(&mut self) -> Option<()> {
        self.add(Kind::Sink)
    }

    fn remove_part(&mut self) -> Option<()> {
        if self.pipeline.parts.keys().filter(|name| name.starts_with(ADDED)).count() < MOST_ADDED_PARTS / 2 {
            return None;
        }
        let name = self.pick(|_| true)?;
        self.remove(&name);
        Some(())
    }

    /// Removes a source or a part, and all that comes after it.
    fn remove(&mut self, name: &str) {
        for reader in self.pipeline.readers(name) {
            self.remove(&reader);
        }
        self.pipeline.sources.remove(name);
        self.removed.extend(self.pipeline.parts.remove_entry(name));
    }

    fn add_aggregate(&mut self) -> Option<()> {
        let name = self.pick(|part| matches!(part.kind, Kind::Window { .. }))?;
        let aggregate = self.new_name("a");
        if let Kind::Window { aggregates, .. } = &mut self.pipeline.parts.get_mut(&name)?.kind {
            aggregates.insert(self.random.usize(..=aggregates.len()), aggregate);
        }
        self.pipeline.begin_period(&name, self.from);
        Some(())
    }

    /// The aggregates that stay go on, so no new period begins.
    fn remove_aggregate(&mut self) -> Option<()> {
        let name =
            self.pick(|part| matches!(&part.kind, Kind::Window { aggregates, .. } if aggregates.len() > 1))?;
        if let Kind::Window { aggregates, .. } = &mut self.pipeline.parts.get_mut(&name)?.kind {
            aggregates.remove(self.random.usize(..aggregates.len()));
        }
        Some(())
    }

    fn change_window(&mut self) -> Option<()> {
        let name = self.pick(has_fixed_window)?;
        let other = self.fixed_window();
        if let Kind::Window { window, .. } = &mut self.part(&name).kind {
            *window = other;
        }
        self.pipeline.begin_period(&name, self.from);
        Some(())
    }

    fn change_key(&mut self) -> Option<()> {
        let name = self.pick(has_fixed_window)?;
        if let Kind::Window { is_keyed, .. } = &mut self.part(&name).kind {
            *is_keyed ^= true;
        }
        self.pipeline.begin_period(&name, self.from);
        Some(())
    }

    /// No value is this low, so the same records pass.
    fn change_filter(&mut self) -> Option<()> {
        let name = self.pick(|part| matches!(part.kind, Kind::Filter { .. }))?;
        if let Kind::Filter { min, .. } = &mut self.part(&name).kind {
            *min -= 1;
        }
        Some(())
    }

    /// Only a union that no step reads, since a window would mix the records of both its forms.
    fn change_union(&mut self) -> Option<()> {
        let name = self.pick(|part| part.kind == Kind::Union)?;
        if !self.pipeline.readers(&name).is_empty() {
            return None;
        }
        let count = self.random.usize(1..=3);
        self.part(&name).inputs = self.inputs(count, true);
        self.pipeline.begin_period(&name, self.from);
        Some(())
    }

    /// `gate` passes all of `right`, so a window that goes from one to the other must miss no record.
    fn change_input(&mut self) -> Option<()> {
        let is_either = |input: &String| input == "right" || input == "gate";
        let name = self.pick(|part| {
            matches!(part.kind, Kind::Window { .. })
                && part.inputs.iter().filter(|it| is_either(it)).count() == 1
        })?;
        let input = self.part(&name).inputs.iter_mut().find(|input| is_either(input))?;
        *input = if input == "right" { "gate" } else { "right" }.into();
        Some(())
    }

    fn change_setting(&mut self) -> Option<()> {
        let name = self.pick(|part| !matches!(part.kind, Kind::Sink | Kind::Union))?;
        let number = self.random.u32(1..=3);
        let mut settings = vec![
            ("parallelism", number.to_string()),
            ("limits.call", format!("'{number}m'")),
            ("on_error", "'pause'".to_owned()),
        ];
        if matches!(self.part(&name).kind, Kind::Window { .. }) {
            settings.push(("allowed_lateness", format!("'{number}s'")));
        }
        let (setting, value) = self.random.choice(settings)?;
        self.part(&name).settings.insert(setting, value);
        Some(())
    }

    /// Together its files have each row once. But where a restart moves it, the old file is not cut back.
    fn move_sink(&mut self) -> Option<()> {
        let name = self.pick(|_| true)?;
        let file = self.new_name(&format!("{name}-")) + ".jsonl";
        self.part(&name).files.push(file);
        if self.is_interrupted {
            self.pipeline.begin_period(&name, self.from);
        }
        Some(())
    }
}

fn has_fixed_window(part: &Part) -> bool {
    matches!(part.kind, Kind::Window { window: Window::Sliding { .. }, .. })
}
