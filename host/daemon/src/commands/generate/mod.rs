//! `mullion generate`.

mod health;
mod shop;
#[cfg(feature = "kafka")]
mod uploads;

use std::io::{self, BufWriter, Write};
use std::time::{Duration, Instant};

use anyhow::Result;
use mullion_model::Timestamp;

pub(super) use shop::Shop;

use self::health::Health;

/// A shop's events that do not follow the clock start at 2024-01-01T10:00:00Z.
pub(super) const PAST_START: Timestamp = Timestamp(1_704_103_200_000);
/// However many they are, they span this long, so that windows of an hour close and none lies in the future.
const PAST_SPAN: Duration = Duration::from_secs(2 * 3600);
/// Health samples span ten days from 2024-12-26, in which a week, a month and a year end.
const HEALTH_START: Timestamp = Timestamp(1_735_171_200_000);
const HEALTH_SPAN: Duration = Duration::from_secs(10 * 86_400);
const DEFAULT_COUNT: u64 = 10_000;

#[derive(clap::Args)]
pub struct Generate {
    /// The example whose events to make
    example: Example,

    /// How many events [default: 10000; with --rate, no end]
    #[arg(long, value_name = "N")]
    count: Option<u64>,

    /// Events a second, with times that follow the clock. Without it they span two past hours, or for health ten days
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

    /// The schema registry for health, which goes to Kafka as Avro
    #[arg(
        long,
        value_name = "URL",
        env = "SCHEMA_REGISTRY_URL",
        hide_env_values = true,
        default_value = "http://localhost:8081"
    )]
    registry: String,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Example {
    /// Views, carts and purchases
    Shop,
    /// Heart rates, steps, sleep and blood pressure
    Health,
}

impl Generate {
    pub fn execute(self) -> Result<()> {
        if let (Some(brokers), Some(topic)) = (&self.brokers, &self.topic) {
            return self.to_kafka(brokers, topic);
        }
        let mut stdout = BufWriter::with_capacity(1 << 16, io::stdout().lock());
        let mut next: Box<dyn FnMut(Timestamp) -> String> = match self.example {
            Example::Shop => {
                let mut shop = Shop::new(self.seed, self.per_second());
                Box::new(move |now| shop.next(now))
            }
            Example::Health => {
                let mut health = Health::new(self.seed, self.per_second());
                Box::new(move |now| health.next(now).to_json())
            }
        };
        self.each_arrival(|now, pause_follows| {
            writeln!(stdout, "{}", next(now))?;
            Ok(if pause_follows { stdout.flush() } else { Ok(()) }?)
        })?;
        Ok(stdout.flush()?)
    }

    #[cfg(feature = "kafka")]
    fn to_kafka(&self, brokers: &str, topic: &str) -> Result<()> {
        let mut feed = mullion_connectors::kafka::Feed::open(brokers, topic)?;
        match self.example {
            Example::Shop => {
                let mut shop = shop::Shop::new(self.seed, self.per_second());
                self.each_arrival(|now, _| feed.send(None, shop.next(now).as_bytes()))?;
            }
            Example::Health => {
                let mut health = Health::new(self.seed, self.per_second());
                let mut uploads = uploads::Uploads::register(&self.registry, topic, &mut feed)?;
                self.each_arrival(|now, pause_follows| uploads.add(health.next(now), pause_follows))?;
                uploads.flush()?;
            }
        }
        feed.finish()
    }

    #[cfg(not(feature = "kafka"))]
    fn to_kafka(&self, _brokers: &str, _topic: &str) -> Result<()> {
        let error = mullion_model::Diagnostic::new("this mullion was built without Kafka");
        Err(error.help("build it with the cargo feature `kafka`").into())
    }

    fn count(&self) -> u64 {
        self.count.unwrap_or(if self.rate.is_some() { u64::MAX } else { DEFAULT_COUNT })
    }

    /// The start and the span of events that do not follow the clock.
    fn past(&self) -> (Timestamp, Duration) {
        match self.example {
            Example::Shop => (PAST_START, PAST_SPAN),
            Example::Health => (HEALTH_START, HEALTH_SPAN),
        }
    }

    fn per_second(&self) -> f64 {
        self.rate.map_or(self.count() as f64 / self.past().1.as_secs_f64(), f64::from)
    }

    /// Hands over each event's time of arrival when it is due, and says whether the next one is not due yet.
    fn each_arrival(&self, mut emit: impl FnMut(Timestamp, bool) -> Result<()>) -> Result<()> {
        let (per_second, start) = (self.per_second(), Instant::now());
        let due = |index: u64| Duration::from_secs_f64(index as f64 / per_second);
        for index in 0..self.count() {
            if self.rate.is_some() {
                std::thread::sleep(due(index).saturating_sub(start.elapsed()));
                emit(Timestamp::now(), due(index + 1) > start.elapsed())?;
            } else {
                emit(self.past().0.plus(due(index)), false)?;
            }
        }
        Ok(())
    }
}
