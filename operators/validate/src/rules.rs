//! The bounds of one column, for each type of row.

use std::collections::BTreeMap;

use mullion_sdk::prelude::*;

/// A rule as it is written. A value on a bound is within it.
#[derive(Settings)]
pub struct Rule {
    min: Option<f64>,
    max: Option<f64>,
    outlier_below: Option<f64>,
    outlier_above: Option<f64>,
}

/// A rule, ready to test values.
pub struct Bounds {
    name: String,
    field: String,
    valid: (f64, f64),
    usual: (f64, f64),
}

impl Bounds {
    fn new(name: &str, field: &str, rule: &Rule) -> Result<Self> {
        let range = |low: Option<f64>, high: Option<f64>, names: &str| {
            let range = (low.unwrap_or(f64::NEG_INFINITY), high.unwrap_or(f64::INFINITY));
            if range.0 <= range.1 { Ok(range) } else { Err(Error::new(names)) }
        };
        Ok(Self {
            name: name.into(),
            field: field.into(),
            valid: range(rule.min, rule.max, "`max` is less than `min`")?,
            usual: range(
                rule.outlier_below,
                rule.outlier_above,
                "`outlier_above` is less than `outlier_below`",
            )?,
        })
    }

    #[inline]
    pub fn is_outlier(&self, value: f64) -> bool {
        value < self.usual.0 || value > self.usual.1
    }

    #[inline]
    pub fn check(&self, value: f64) -> Result<()> {
        if self.valid.0 <= value && value <= self.valid.1 { Ok(()) } else { Err(self.breach(value)) }
    }

    #[cold]
    fn breach(&self, value: f64) -> Error {
        let Self { name, field, valid: (min, max), .. } = self;
        Error::new(if value < *min {
            format!("rule {name}.min: {field} is {value}, below the minimum of {min}")
        } else if value > *max {
            format!("rule {name}.max: {field} is {value}, above the maximum of {max}")
        } else {
            format!("rule {name}: {field} is not a number")
        })
    }
}

pub struct Rules {
    values: InputColumn<f64>,
    by: Option<InputColumn<str>>,
    /// In the order of [`rank`].
    named: Vec<Bounds>,
    default: Option<Bounds>,
}

/// Most names differ in length, which is cheaper to compare than their text.
fn rank(name: &str) -> (usize, &str) {
    (name.len(), name)
}

impl Rules {
    /// Takes the settings of these names. Gives `None` where none is set.
    pub fn new(
        field: Option<String>,
        by: Option<String>,
        rules: Option<BTreeMap<String, Rule>>,
        default: Option<Rule>,
        setup: &mut Setup,
    ) -> Result<Option<Self>> {
        let refuse = |setting, why| Err(Error::in_setting(setting, why));
        let field = match (field, &by, &rules, &default) {
            (None, None, None, None) => return Ok(None),
            (_, None, Some(_), _) => {
                return refuse("rules", "set `by` to the column that picks a row's rule");
            }
            (_, Some(_), None, _) => return refuse("by", "set `rules`, with a rule for some of its values"),
            (None, _, Some(_), _) => return refuse("rules", "set `field` to the column that they test"),
            (None, ..) => return refuse("default", "set `field` to the column that it tests"),
            (Some(_), _, None, None) => return refuse("field", "set `rules` or `default` to test it"),
            (Some(field), ..) => field,
        };
        let mut named: Vec<Bounds> = Vec::new();
        for (name, rule) in rules.iter().flatten() {
            let place = named.partition_point(|earlier| rank(&earlier.name) < rank(name));
            named.insert(place, Bounds::new(name, &field, rule).blame(name).blame("rules")?);
        }
        Ok(Some(Self {
            values: setup.read(&field).blame("field")?,
            by: by.map(|name| setup.read(&name)).transpose().blame("by")?,
            named,
            default: default
                .map(|rule| Bounds::new("default", &field, &rule))
                .transpose()
                .blame("default")?,
        }))
    }

    /// The row's rule and value, where it has both.
    #[inline]
    pub fn find(&self, record: &Record) -> Option<(&Bounds, f64)> {
        let named = self.by.and_then(|by| record.get(by)).and_then(|name| {
            let place = self.named.binary_search_by(|rule| rank(&rule.name).cmp(&rank(name)));
            self.named.get(place.ok()?)
        });
        named.or(self.default.as_ref()).zip(record.get(self.values))
    }
}
