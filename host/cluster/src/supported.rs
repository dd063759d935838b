//! Refuses what a pipeline file can say and a cluster cannot run.

use mullion_model::Diagnostic;
use mullion_model::pipeline::{ClusterSpec, Input, KafkaTopic, Output, Pipeline, SinkSpec, Stream};

const ONE_MACHINE: &str = "or remove `[cluster]` to run on one machine";

/// Returns the pipeline's `[cluster]` table and the one topic that it reads.
pub(crate) fn check(pipeline: &Pipeline) -> Result<(&ClusterSpec, &KafkaTopic), Diagnostic> {
    let source = &pipeline.sources[0];
    if let Some(second) = pipeline.sources.get(1) {
        let error = Diagnostic::new(format!("a cluster reads one source, and `{}` is a second", second.name));
        return Err(error
            .at(&second.place)
            .help(format!("give each source a pipeline of its own, {ONE_MACHINE}")));
    }
    let (Some(settings), Input::Kafka { topics, end, .. }) = (&pipeline.cluster, &source.input.value) else {
        return Err(
            Diagnostic::new("a cluster needs a `[cluster]` table and a Kafka source").at(&source.input.place)
        );
    };
    let topic = &topics[0];
    let place_of = |setting| topic.places.get(setting).unwrap_or(&source.place);
    if topics.len() > 1 {
        let error = Diagnostic::new(format!("a cluster reads one topic, and this lists {}", topics.len()));
        return Err(error
            .at(place_of("topic"))
            .help(format!("send the records to one topic, {ONE_MACHINE}")));
    }
    if end.is_some() {
        let error = Diagnostic::new("a cluster reads its topic without end");
        return Err(error.at(place_of("end")).help(format!("remove `end`, {ONE_MACHINE}")));
    }
    if let Some(step) = pipeline.steps.iter().find(|step| step.is_union) {
        let error = Diagnostic::new(format!("a cluster cannot run a union, and step `{}` is one", step.name));
        let help = format!("give it one `input` that is not a list, {ONE_MACHINE}");
        return Err(error.at(&step.inputs[0].place).help(help));
    }
    pipeline.sinks.iter().try_for_each(|sink| check_sink(sink, topic))?;
    Ok((settings, topic))
}

fn check_sink(sink: &SinkSpec, source: &KafkaTopic) -> Result<(), Diagnostic> {
    let mut place = &sink.output.place;
    let (problem, help) = match &sink.output.value {
        Output::File(_) => {
            ("writes a file, which cannot follow its rows to another machine", "write to Kafka instead")
        }
        Output::Kafka(topic) if topic.brokers != source.brokers => {
            place = topic.places.get("brokers").unwrap_or(place);
            (
                "has other `brokers` than the source, and so cannot share its transactions",
                "write to the source's brokers",
            )
        }
        Output::Iceberg(_) if sink.input.value == Stream::DeadLetters => {
            ("would have every task write one Iceberg table", "send dead letters to Kafka instead")
        }
        _ => return Ok(()),
    };
    Err(Diagnostic::new(format!("in a cluster, sink `{}` {problem}", sink.name)).at(place).help(help))
}
