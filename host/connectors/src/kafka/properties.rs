//! The user's librdkafka properties: which are allowed, and which are secret.

use std::collections::BTreeMap;

use mullion_model::Diagnostic;
use mullion_model::pipeline::Secret;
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

/// The second names of the properties for which Mullion has defaults, each with the first.
const ALIASES: &[(&str, &str)] = &[("fetch.message.max.bytes", "max.partition.fetch.bytes")];

/// Parts of the names of properties whose values must never be shown.
const SECRET_NAMES: &[&str] = &["password", "passphrase", "secret", ".pem", "oauthbearer.config"];

/// Properties that librdkafka accepts and that break no guarantee.
#[derive(Clone, Default)]
pub(super) struct Properties(BTreeMap<String, Secret>);

impl Properties {
    pub(super) fn new(given: &BTreeMap<String, Secret>) -> Result<Self, Diagnostic> {
        let mut checked = BTreeMap::new();
        for (name, value) in given {
            refuse_reserved(name, value)?;
            refuse_invalid(name, value)?;
            let name =
                ALIASES.iter().find(|(alias, _)| alias == name).map_or(name.as_str(), |(_, first)| first);
            checked.insert(name.to_owned(), value.clone());
        }
        Ok(Self(checked))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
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
    use super::*;

    fn check(name: &str, value: &str) -> Result<Properties, String> {
        Properties::new(&BTreeMap::from([(name.into(), Secret(value.into()))]))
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
    fn no_secret_is_shown() {
        for name in ["sasl.pasword", "sasl.jaas.config", "sasl.password"] {
            for value in ["hunter2", "hunter2\0"] {
                assert!(!check(name, value).err().unwrap_or_default().contains("hunter2"), "{name}");
            }
        }
        assert_eq!(check("sasl.password", "hunter2").unwrap().redact("bad hunter2\n"), "bad *** ");
    }
}
