//! Columns that must not fall, such as a minimum, a mean and a maximum.

use mullion_sdk::prelude::*;

/// The mean of three times 0.1 is a little above their maximum.
const RELATIVE_SLACK: f64 = 1e-9;

pub struct Order(Vec<(String, InputColumn<f64>)>);

impl Order {
    pub fn new(names: Option<Vec<String>>, setup: &mut Setup) -> Result<Self> {
        if names.as_ref().is_some_and(|names| names.len() < 2) {
            return Err("name at least two columns".into());
        }
        let columns = names.into_iter().flatten().map(|name| setup.read(&name).map(|column| (name, column)));
        Ok(Self(columns.collect::<Result<_>>()?))
    }

    /// Nulls are passed over.
    #[inline]
    pub fn check(&self, record: &Record) -> Result<()> {
        let mut before: Option<(&str, f64)> = None;
        for (name, column) in &self.0 {
            let Some(value) = record.get(*column) else { continue };
            if let Some((earlier, least)) = before {
                let is_in_order = least <= value || (least - value) / least.abs() <= RELATIVE_SLACK;
                if !is_in_order {
                    return Err(format!("rule ordered: {earlier} is {least}, but {name} is {value}").into());
                }
            }
            before = Some((name, value));
        }
        Ok(())
    }
}
