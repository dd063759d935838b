//! A column of time zones. A wrong one that is caught here is one dead letter, and not one in each later step.

use std::collections::HashSet;

use mullion_sdk::prelude::*;

pub struct Zones {
    name: String,
    column: InputColumn<str>,
    /// The names that were found to exist, of which there are about 600.
    known: HashSet<String>,
}

impl Zones {
    pub fn new(name: String, setup: &mut Setup) -> Result<Self> {
        Ok(Self { column: setup.read(&name)?, name, known: HashSet::new() })
    }

    #[inline]
    pub fn check(&mut self, record: &Record) -> Result<()> {
        let zone = record.get(self.column).unwrap_or_default().trim_ascii();
        if zone.is_empty() || self.known.contains(zone) {
            return Ok(());
        }
        Zone::named(zone).map_err(|error| format!("column \"{}\": {}", self.name, error.message()))?;
        self.known.insert(zone.to_owned());
        Ok(())
    }
}
