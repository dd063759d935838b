//! The calendar of each row's own zone.

use std::collections::HashMap;

use mullion_sdk::prelude::*;

use crate::zoned::ZonedPeriods;
use crate::{Span, Unit};

/// The cache starts afresh when it holds this many names. There are about 600 zones.
const MOST_NAMES: usize = 1024;
/// No zone's name is half as long, so the rest need not be kept.
const LONGEST_NAME_BYTES: usize = 80;

/// Finds a row's period in the zone that a column names, or else in a default zone.
pub struct RowZones {
    unit: Unit,
    default: ZonedPeriods,
    column: Option<(String, InputColumn<str>)>,
    /// The place in `named` of each name that was met, or why it is no zone.
    places: HashMap<String, Result<usize>>,
    named: Vec<ZonedPeriods>,
}

impl RowZones {
    /// Takes the settings `zone` and `zone_field`.
    pub fn new(unit: Unit, zone: Zone, zone_field: Option<String>, setup: &mut Setup) -> Result<Self> {
        let column = zone_field.map(|name| setup.read(&name).map(|column| (name, column)));
        Ok(Self {
            unit,
            default: ZonedPeriods::new(unit, zone),
            column: column.transpose().blame("zone_field")?,
            places: HashMap::new(),
            named: Vec::new(),
        })
    }

    /// Whether all rows have the default zone.
    #[inline]
    pub fn is_fixed(&self) -> bool {
        self.column.is_none()
    }

    /// The period of the row's time. It fails where the row names a zone that does not exist.
    #[inline]
    pub fn span_of(&mut self, record: &Record) -> Result<&Span> {
        let periods = match self.column.as_ref().and_then(|(_, column)| record.get(*column)) {
            Some(name) if !name.trim_ascii().is_empty() => self.named(name.trim_ascii())?,
            _ => &mut self.default,
        };
        periods.span_at(record.time())
    }

    fn named(&mut self, name: &str) -> Result<&mut ZonedPeriods> {
        let name = &name[..name.floor_char_boundary(LONGEST_NAME_BYTES)];
        let place = self.places.get(name).cloned().unwrap_or_else(|| self.learn(name))?;
        Ok(&mut self.named[place])
    }

    #[cold]
    fn learn(&mut self, name: &str) -> Result<usize> {
        if self.places.len() == MOST_NAMES {
            self.places.clear();
            self.named.clear();
        }
        let column = self.column.as_ref().map_or("", |(column, _)| column);
        let place = match Zone::named(name) {
            Ok(zone) => {
                self.named.push(ZonedPeriods::new(self.unit, zone));
                Ok(self.named.len() - 1)
            }
            Err(error) => Err(format!("column \"{column}\": {}", error.message()).into()),
        };
        self.places.insert(name.to_owned(), place.clone());
        place
    }
}
