//! Checks rows against rules, and flags outliers.

mod order;
mod rules;
mod zones;

use std::collections::BTreeMap;

use mullion_sdk::prelude::*;

use crate::order::Order;
use crate::rules::{Rule, Rules};
use crate::zones::Zones;

#[derive(Settings)]
struct Options {
    /// The int or float column that the rules test.
    field: Option<String>,
    /// The string column whose value picks a row's rule, such as its type.
    by: Option<String>,
    /// For each value of `by`, a table of `min`, `max`, `outlier_below` and `outlier_above`.
    rules: Option<BTreeMap<String, Rule>>,
    /// The rule of the rows that `rules` has none for. Without it they pass.
    default: Option<Rule>,
    /// Int or float columns, each of which must be at most the next.
    ordered: Option<Vec<String>>,
    /// A string column that must be empty or name a time zone.
    zone_field: Option<String>,
    /// Whether an invalid row becomes a dead letter, or goes on with `is_valid` and `broken_rule`.
    #[setting(default = "reject")]
    on_invalid: OnInvalid,
    /// What the counters call the rows: `valid_NAME`, `invalid_NAME` and `outlier_NAME`.
    #[setting(default = "records")]
    count_as: String,
}

#[derive(Settings)]
enum OnInvalid {
    Reject,
    Flag,
}

#[derive(Row)]
struct Outlier {
    is_outlier: bool,
}

struct Flags {
    is_valid: OutputColumn<bool>,
    broken_rule: OutputColumn<str>,
}

struct Counters {
    valid: String,
    invalid: String,
    outlier: String,
}

impl Counters {
    fn named(rows: &str) -> Result<Self> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
        if !(1..=48).contains(&rows.len()) || !rows.bytes().all(is_plain) {
            return Err("use up to 48 letters, digits and `_`".into());
        }
        let [valid, invalid, outlier] = ["valid_", "invalid_", "outlier_"].map(|kind| [kind, rows].concat());
        Ok(Self { valid, invalid, outlier })
    }
}

struct Validate {
    rules: Option<Rules>,
    order: Order,
    zones: Option<Zones>,
    flags: Option<Flags>,
    counters: Counters,
}

impl Validate {
    /// Fails with the first rule that the row breaks.
    #[inline]
    fn check(&mut self, record: &Record, is_outlier: &mut bool) -> Result<()> {
        if let Some((rule, value)) = self.rules.as_ref().and_then(|rules| rules.find(record)) {
            *is_outlier = rule.is_outlier(value);
            rule.check(value)?;
        }
        self.order.check(record)?;
        self.zones.as_mut().map_or(Ok(()), |zones| zones.check(record))
    }
}

#[operator(name = "validate")]
impl TransformOperator for Validate {
    type Settings = Options;
    type Input = ();
    type Output = Outlier;

    fn configure(options: Options, setup: &mut Setup) -> Result<Self> {
        let Options { field, by, rules, default, ordered, zone_field, on_invalid, count_as } = options;
        let rules = Rules::new(field, by, rules, default, setup)?;
        if rules.is_none() && ordered.is_none() && zone_field.is_none() {
            return Err("there is nothing to check; set `rules`, `default`, `ordered` or `zone_field`".into());
        }
        Ok(Self {
            rules,
            order: Order::new(ordered, setup).blame("ordered")?,
            zones: zone_field.map(|name| Zones::new(name, setup)).transpose().blame("zone_field")?,
            flags: matches!(on_invalid, OnInvalid::Flag).then(|| Flags {
                is_valid: setup.write("is_valid"),
                broken_rule: setup.write("broken_rule"),
            }),
            counters: Counters::named(&count_as).blame("count_as")?,
        })
    }

    fn apply(&mut self, (): (), record: &Record, out: &mut Emitter<Self>) -> Result<()> {
        let mut is_outlier = false;
        let verdict = self.check(record, &mut is_outlier);
        count(if verdict.is_ok() { &self.counters.valid } else { &self.counters.invalid }, 1);
        if self.flags.is_none() && verdict.is_err() {
            return verdict;
        }
        if is_outlier {
            count(&self.counters.outlier, 1);
        }
        let mut cells = out.emit(Outlier { is_outlier });
        if let Some(flags) = &self.flags {
            cells.set(flags.is_valid, verdict.is_ok());
            if let Err(broken) = &verdict {
                cells.set(flags.broken_rule, broken.message());
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
