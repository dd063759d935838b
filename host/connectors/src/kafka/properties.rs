//! The user's librdkafka properties: which are allowed, and which are secret.

use std::collections::BTreeMap;

use mullion_model::pipeline::Secret;
use mullion_model::{Diagnostic, Places};
use rdkafka::ClientConfig;
use rdkafka::error::KafkaError;
use rdkafka::types::RDKafkaConfRes;

/// Properties that the guarantees rest on: their names, the values that change nothing, and the reason.
const RESERVED: &[(&[&str], &[&str], &str)] = &[
    (&["bootstrap.servers", "metadata.broker.list"], &[], "use `brokers`"),
    (
        &["group.id", "group.instance.id", "group.protocol"],
        &[],
        "the group is named after the pipeline, and is never joined",
    ),
    (
        &["enable.auto.commit", "auto.commit.enable", "enable.auto.offset.store"],
        &["false"],
        "offsets are committed when a checkpoint holds them",
    ),
    (&["auto.offset.reset"], &["error"], "use `start`; an offset that is gone is never skipped"),
    (&["isolation.level"], &["read_committed"], "aborted records must not be counted"),
    (&["enable.partition.eof"], &["true"], "the source needs to learn where a partition ends"),
    (&["transactional.id"], &[], "it is named after the pipeline, so that a restart fences the earlier run"),
    (&["enable.idempotence"], &["true"], "transactions need it"),
    (&["acks", "request.required.acks"], &["all", "-1"], "transactions need every replica's answer"),
    (&["partitioner"], &["murmur2_random"], "a row's partition follows from its key fields"),
    (&["delivery.report.only.error"], &["true"], "the sink looks only at failed deliveries"),
];

/// The other names of the properties that Mullion sets or reads, each with the name that it uses.
const ALIASES: &[(&str, &str)] = &[
    ("fetch.message.max.bytes", "max.partition.fetch.bytes"),
    ("compression.codec", "compression.type"),
    ("queue.buffering.max.ms", "linger.ms"),
    ("delivery.timeout.ms", "message.timeout.ms"),
];

/// Pairs of properties whose second must not be below the first. Each comes with the units of the first in one of
/// the second, and with the room that the second needs besides.
const ORDERED: &[(&str, &str, u64, u64)] = &[
    ("message.max.bytes", "fetch.max.bytes", 1, 0),
    ("fetch.max.bytes", "receive.message.max.bytes", 1, 512),
    ("message.max.bytes", "queue.buffering.max.kbytes", 1024, 0),
    ("reconnect.backoff.ms", "reconnect.backoff.max.ms", 1, 0),
    ("message.timeout.ms", "transaction.timeout.ms", 1, 0),
    ("socket.timeout.ms", "transaction.timeout.ms", 1, 0),
];

/// Parts of the names of properties whose values must never be shown.
const SECRET_NAMES: &[&str] = &["password", "passphrase", "secret", ".pem", "oauthbearer.config"];

/// Properties that librdkafka accepts and that break no guarantee.
#[derive(Clone, Default)]
pub(super) struct Properties(BTreeMap<String, Secret>);

impl Properties {
    pub(super) fn new(given: &BTreeMap<String, Secret>, places: &Places) -> Result<Self, Diagnostic> {
        let mut checked = BTreeMap::new();
        for (name, value) in given {
            let placed = |error: Diagnostic| error.at_setting(places, &format!("properties.{name}"));
            refuse_reserved(name, value).and_then(|()| refuse_invalid(name, value)).map_err(placed)?;
            let name =
                ALIASES.iter().find(|(alias, _)| alias == name).map_or(name.as_str(), |(_, first)| first);
            checked.insert(name.to_owned(), value.clone());
        }
        Ok(Self(checked))
    }

    /// All of a client's properties. The user's override `defaults`, and `fixed` overrides those. A default that
    /// librdkafka would not take beside another property gives way.
    pub(super) fn between(
        &self,
        defaults: &[(&str, &str)],
        fixed: &[(&str, &str)],
    ) -> BTreeMap<String, String> {
        let layers = defaults.iter().copied().chain(self.iter()).chain(fixed.iter().copied());
        let mut all = BTreeMap::from_iter(layers.map(|(name, value)| (name.to_owned(), value.to_owned())));
        let is_default =
            |name: &str| self.get(name).is_none() && fixed.iter().all(|(fixed, _)| *fixed != name);
        for &(lesser, greater, unit, room) in ORDERED {
            let number = |name: &str| all.get(name)?.parse::<u64>().ok();
            let (Some(low), Some(high)) = (number(lesser), number(greater)) else { continue };
            let least = (low + room).div_ceil(unit);
            if high < least && is_default(greater) {
                all.insert(greater.into(), least.to_string());
            } else if high < least && is_default(lesser) {
                all.insert(lesser.into(), (high * unit).saturating_sub(room).to_string());
            }
        }
        all
    }

    fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.0.as_str()))
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(|value| value.0.as_str())
    }

    /// Makes text from librdkafka or a broker fit to be shown.
    pub(super) fn redact(&self, text: &str) -> String {
        let secrets = self.iter().filter(|(name, value)| is_secret(name) && !value.is_empty());
        secrets
            .fold(text.to_owned(), |text, (_, secret)| text.replace(secret, "***"))
            .replace(char::is_control, " ")
    }
}

fn is_secret(name: &str) -> bool {
    SECRET_NAMES.iter().any(|part| name.contains(part))
}

fn refuse_reserved(name: &str, value: &Secret) -> Result<(), Diagnostic> {
    // librdkafka also takes a topic's properties under this prefix.
    let plain = name.strip_prefix("topic.").unwrap_or(name);
    match RESERVED.iter().find(|(names, ..)| names.contains(&plain)) {
        Some((_, harmless, reason)) if !harmless.contains(&value.0.as_str()) => {
            Err(Diagnostic::new(format!("the Kafka property `{name}` cannot be changed")).help(*reason))
        }
        _ => Ok(()),
    }
}

fn refuse_invalid(name: &str, value: &Secret) -> Result<(), Diagnostic> {
    let invalid = format!("the Kafka property `{name}` has a value that librdkafka does not take");
    match ClientConfig::new().set(name, &value.0).create_native_config() {
        Ok(_) => Ok(()),
        Err(KafkaError::ClientConfig(RDKafkaConfRes::RD_KAFKA_CONF_UNKNOWN, ..)) => {
            Err(Diagnostic::new(format!("unknown Kafka property `{}`", name.escape_debug()))
                .help("the names are those in librdkafka's CONFIGURATION.md, which differ from Java's"))
        }
        // Java's `sasl.jaas.config` is among these: librdkafka answers it with advice.
        Err(KafkaError::ClientConfig(_, reason, ..)) if !is_secret(name) => {
            Err(Diagnostic::new(invalid).help(reason))
        }
        Err(_) => Err(Diagnostic::new(invalid)),
    }
}

#[cfg(test)]
mod tests {
    use rdkafka::consumer::BaseConsumer;
    use rdkafka::producer::BaseProducer;

    use super::*;

    fn check(name: &str, value: &str) -> Result<Properties, String> {
        Properties::new(&BTreeMap::from([(name.into(), Secret(value.into()))]), &Places::new())
            .map_err(|error| error.to_string())
    }

    #[test]
    fn unknown_and_invalid_properties_are_named() {
        assert!(check("sasl.pasword", "x").err().unwrap().contains("unknown Kafka property `sasl.pasword`"));
        assert!(check("linger.ms", "soon").err().unwrap().contains("`linger.ms` has a value"));
    }

    #[test]
    fn a_property_that_would_break_a_guarantee_is_refused() {
        for (name, value) in [
            ("isolation.level", "read_uncommitted"),
            ("acks", "1"),
            ("topic.auto.offset.reset", "latest"),
            ("transactional.id", "mine"),
        ] {
            assert!(check(name, value).err().unwrap().contains("cannot be changed"), "{name}");
        }
        assert!(check("acks", "all").is_ok());
    }

    #[test]
    fn a_default_gives_way_to_a_property_that_librdkafka_would_not_take_beside_it() {
        let defaults = [
            ("fetch.max.bytes", "4194304"),
            ("reconnect.backoff.max.ms", "2000"),
            ("transaction.timeout.ms", "60000"),
        ];
        let is_taken = |properties: &Properties| {
            let mut config = ClientConfig::new();
            config.extend(properties.between(&defaults, &[("transactional.id", "id"), ("log_level", "0")]));
            config.create::<BaseConsumer>().is_ok() && config.create::<BaseProducer>().is_ok()
        };
        for (name, value) in [
            ("message.max.bytes", "10485760"),
            ("receive.message.max.bytes", "2000000"),
            ("reconnect.backoff.ms", "5000"),
            ("delivery.timeout.ms", "300000"),
            ("socket.timeout.ms", "90000"),
        ] {
            assert!(is_taken(&check(name, value).unwrap()), "{name}");
        }
        let codec = check("compression.codec", "zstd").unwrap().between(&[("compression.type", "lz4")], &[]);
        assert_eq!(Vec::from_iter(codec.values()), ["zstd"]);
    }

    #[test]
    fn no_secret_is_shown() {
        for name in ["sasl.pasword", "sasl.jaas.config", "sasl.password"] {
            for value in ["hunter2", "hunter2\0"] {
                assert!(!check(name, value).err().unwrap_or_default().contains("hunter2"), "{name}");
            }
        }
        assert_eq!(check("sasl.password", "hunter2").unwrap().redact("bad hunter2\n"), "bad *** ");
    }
}
