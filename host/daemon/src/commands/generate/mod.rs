//! `mullion generate`.

mod shop;

use std::io::{self, BufWriter, Write};
use std::time::{Duration, Instant};

use anyhow::Result;
use mullion_model::Timestamp;

/// Events that do not follow the clock start at 2024-01-01T10:00:00Z.
const PAST_START: Timestamp = Timestamp(1_704_103_200_000);
/// However many they are, they span this long, so that windows of an hour close and none lies in the future.
const PAST_SPAN: Duration = Duration::from_secs(2 * 3600);
const DEFAULT_COUNT: u64 = 10_000;

#[derive(clap::Args)]
pub struct Generate {
    /// The example whose events to make
    example: Example,

    /// How many events [default: 10000; with --rate, no end]
    #[arg(long, value_name = "N")]
    count: Option<u64>,

    /// Events a second, with times that follow the clock. Without it they span two past hours
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,

    /// The same seed gives the same events
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,

    /// Send them to these Kafka brokers instead of stdout
    #[arg(long, value_name = "HOST:PORT,…", requires = "topic")]
    brokers: Option<String>,

    /// The Kafka topic, which is made if it is missing
    #[arg(long, requires = "brokers")]
    topic: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Example {
    Shop,
}

impl Generate {
    pub fn execute(self) -> Result<()> {
        if let (Some(brokers), Some(topic)) = (&self.brokers, &self.topic) {
            return self.to_kafka(brokers, topic);
        }
        let mut stdout = BufWriter::with_capacity(1 << 16, io::stdout().lock());
        self.each_event(|event, pause_follows| {
            writeln!(stdout, "{event}")?;
            Ok(if pause_follows { stdout.flush() } else { Ok(()) }?)
        })?;
        Ok(stdout.flush()?)
    }

    #[cfg(feature = "kafka")]
    fn to_kafka(&self, brokers: &str, topic: &str) -> Result<()> {
        let mut feed = mullion_connectors::kafka::Feed::open(brokers, topic)?;
        self.each_event(|event, _| feed.send(None, event.as_bytes()))?;
        feed.finish()
    }

    #[cfg(not(feature = "kafka"))]
    fn to_kafka(&self, _brokers: &str, _topic: &str) -> Result<()> {
        let error = mullion_model::Diagnostic::new("this mullion was built without Kafka");
        Err(error.help("build it with the cargo feature `kafka`").into())
    }

    /// Hands over each event's JSON when it is due, and says whether the next one is not due yet.
    fn each_event(&self, mut emit: impl FnMut(&str, bool) -> Result<()>) -> Result<()> {
        let count = self.count.unwrap_or(if self.rate.is_some() { u64::MAX } else { DEFAULT_COUNT });
        let per_second = self.rate.map_or(count as f64 / PAST_SPAN.as_secs_f64(), f64::from);
        let due = |index: u64| Duration::from_secs_f64(index as f64 / per_second);
        let mut events = match self.example {
            Example::Shop => shop::Shop::new(self.seed, per_second),
        };
        let start = Instant::now();
        for index in 0..count {
            if self.rate.is_some() {
                std::thread::sleep(due(index).saturating_sub(start.elapsed()));
                emit(&events.next(Timestamp::now()), due(index + 1) > start.elapsed())?;
            } else {
                emit(&events.next(PAST_START.plus(due(index))), false)?;
            }
        }
        Ok(())
    }
}
