//! The pipeline as the test keeps it: the file's text, and what each part of it means.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::rc::Rc;

use super::input::Feed;
use super::oracle::{Period, Window};
use crate::services::events::Event;

#[derive(Clone)]
pub struct Source {
    pub topics: String,
    pub records: Rc<Vec<Event>>,
    pub has_copy: bool,
    pub delay_seconds: u32,
    pub client: String,
}

impl Source {
    pub fn new(feed: &Feed) -> Self {
        Self {
            topics: feed.settings.clone(),
            records: feed.records.clone(),
            has_copy: false,
            delay_seconds: 1,
            client: "mullion".into(),
        }
    }
}

#[derive(Clone, PartialEq)]
pub enum Kind {
    /// No step, and only a sink.
    Sink,
    Union,
    Filter {
        min: i64,
        max: i64,
    },
    Dedupe,
    /// Its aggregates are `stats`, each with its name as its prefix.
    Window {
        window: Window,
        is_keyed: bool,
        aggregates: Vec<String>,
    },
}

/// A step and its file sink.
#[derive(Clone)]
pub struct Part {
    pub inputs: Vec<String>,
    pub kind: Kind,
    pub settings: BTreeMap<&'static str, String>,
    /// All that its sink has written to. It writes to the last.
    pub files: Vec<String>,
    pub periods: Vec<Period>,
}

impl Part {
    pub fn has_state(&self) -> bool {
        matches!(self.kind, Kind::Dedupe | Kind::Window { .. })
    }

    fn step(&self) -> String {
        let mut text = match &self.inputs[..] {
            [input] if self.kind != Kind::Union => format!("input = '{input}'\n"),
            inputs => format!("input = {inputs:?}\n"),
        };
        text += &match &self.kind {
            Kind::Sink | Kind::Union => String::new(),
            Kind::Filter { min, max } => {
                format!("transform = {{ use = 'filter', field = 'value', min = {min}, max = {max} }}\n")
            }
            Kind::Dedupe => "key = ['id']\nprocess = { use = 'dedupe', within = '1s' }\n".into(),
            Kind::Window { window, is_keyed, aggregates } => {
                let key = if *is_keyed { "key = ['key']\n" } else { "" };
                let window = match window {
                    Window::Sliding { size, slide } if size == slide => {
                        format!("'tumbling', size = '{size}ms'")
                    }
                    Window::Sliding { size, slide } => {
                        format!("'sliding', size = '{size}ms', slide = '{slide}ms'")
                    }
                    Window::Session { gap } => format!("'session', gap = '{gap}ms'"),
                };
                let entry = |name| {
                    format!("{{ use = 'stats', field = 'value', name = '{name}', prefix = '{name}_' }}")
                };
                let aggregates = Vec::from_iter(aggregates.iter().map(entry)).join(", ");
                format!("{key}window = {{ use = {window} }}\naggregate = [{aggregates}]\n")
            }
        };
        for (setting, value) in &self.settings {
            writeln!(text, "{setting} = {value}").unwrap();
        }
        text
    }
}

#[derive(Clone, Default)]
pub struct Pipeline {
    pub name: String,
    pub sources: BTreeMap<String, Source>,
    pub parts: BTreeMap<String, Part>,
    /// Whether the sources end with what their topics hold.
    pub is_finite: bool,
}

impl Pipeline {
    /// Adds a part, which is sure to get every record from the time `from` on.
    pub fn add(&mut self, name: &str, inputs: &[impl AsRef<str>], kind: Kind, from: i64) {
        let part = Part {
            inputs: inputs.iter().map(|input| input.as_ref().to_owned()).collect(),
            kind,
            settings: BTreeMap::new(),
            files: vec![format!("{name}.jsonl")],
            periods: Vec::new(),
        };
        self.parts.insert(name.into(), part);
        self.begin_period(name, from);
    }

    /// Notes what a part computes from this time on.
    pub fn begin_period(&mut self, name: &str, from: i64) {
        let part = &self.parts[name];
        let mut records = Vec::from_iter(part.inputs.iter().flat_map(|input| self.records(input)).cloned());
        let mut period = Period {
            records: Rc::default(),
            window: None,
            is_keyed: false,
            inputs: None,
            from,
            until: i64::MIN,
        };
        match part.kind {
            Kind::Sink => {}
            Kind::Union => period.inputs = Some(part.inputs.clone()),
            Kind::Filter { min, max } => records.retain(|record| (min..=max).contains(&record.value)),
            Kind::Dedupe => {
                let mut seen = BTreeSet::new();
                records.retain(|record| seen.insert(record.ts));
            }
            Kind::Window { window, is_keyed, .. } => {
                period.window = Some(window);
                period.is_keyed = is_keyed;
            }
        }
        period.records = Rc::new(records);
        self.parts.get_mut(name).unwrap().periods.push(period);
    }

    fn records(&self, stream: &str) -> &[Event] {
        match self.sources.get(stream) {
            Some(source) => &source.records,
            None => &self.parts[stream].periods.last().unwrap().records,
        }
    }

    pub fn readers(&self, stream: &str) -> Vec<String> {
        let readers = self.parts.iter().filter(|(_, part)| part.inputs.iter().any(|input| input == stream));
        readers.map(|(name, _)| name.clone()).collect()
    }

    /// Whether a stream has the column `_input`, which a later union would clash with.
    pub fn names_its_input(&self, stream: &str) -> bool {
        self.parts.get(stream).is_some_and(|part| {
            part.kind == Kind::Union || part.inputs.len() > 1 || self.names_its_input(&part.inputs[0])
        })
    }

    /// What `--drop-step` has to name on the way from an earlier pipeline to this one.
    pub fn drops_since(&self, earlier: &Self) -> Vec<String> {
        let mut drops = Vec::new();
        for (name, part) in earlier.parts.iter().filter(|(_, part)| part.has_state()) {
            match (&part.kind, self.parts.get(name).map(|part| &part.kind)) {
                (_, None) => drops.push(name.clone()),
                (
                    Kind::Window { is_keyed: was_keyed, aggregates: had, .. },
                    Some(Kind::Window { is_keyed, aggregates, .. }),
                ) => {
                    if was_keyed != is_keyed {
                        drops.push(name.clone());
                    } else {
                        let gone = had.iter().filter(|aggregate| !aggregates.contains(aggregate));
                        drops.extend(gone.map(|aggregate| format!("{name}.{aggregate}")));
                    }
                }
                _ => {}
            }
        }
        drops
    }

    pub fn text(&self) -> String {
        let mut text = format!("name = '{}'\n", self.name);
        for (name, Source { topics, has_copy, delay_seconds, client, .. }) in &self.sources {
            let end = if self.is_finite { "end = 'latest'" } else { "" };
            let copy = if *has_copy { ", copy = 'int'" } else { "" };
            writeln!(
                text,
                "\n[sources.{name}]\n{topics}\nproperties = {{ 'client.id' = '{client}' }}\n\
                 fields = {{ id = 'int', key = 'string', ts = 'timestamp', value = 'float'{copy} }}\n\
                 watermark = {{ field = 'ts', delay = '{delay_seconds}s', idle = 'off' }}\n{end}"
            )
            .unwrap();
        }
        for (name, part) in &self.parts {
            let mut stream = &part.inputs[0];
            if part.kind != Kind::Sink {
                write!(text, "\n[steps.{name}]\n{}", part.step()).unwrap();
                stream = name;
            }
            let file = part.files.last().unwrap();
            writeln!(text, "\n[sinks.{name}]\ninput = '{stream}'\ntype = 'file'\npath = '{file}'").unwrap();
        }
        text
    }
}
