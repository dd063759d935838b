//! The test, with its values read as the column's type.

use std::borrow::Borrow;
use std::cmp::Ordering;

use mullion_sdk::prelude::*;

use crate::Options;

pub enum Condition<T> {
    /// In rising order.
    OneOf(Vec<T>),
    Between {
        min: Option<T>,
        max: Option<T>,
    },
}

impl<T: Setting + PartialOrd> Condition<T> {
    pub fn new(Options { equals, one_of, min, max, .. }: Options) -> Result<Self> {
        match (equals, one_of, min.is_some() || max.is_some()) {
            (Some(value), None, false) => Ok(Self::OneOf(vec![T::parse(value).blame("equals")?])),
            (None, Some(values), false) => Self::one_of(values).blame("one_of"),
            (None, None, true) => Self::between(min, max),
            (None, None, false) => Err(Error::new("set `equals`, `one_of`, `min` or `max`")),
            (equals, ..) => Err(Error::in_setting(
                if equals.is_some() { "equals" } else { "one_of" },
                "set only one test: `equals`, `one_of`, or a range with `min` and `max`",
            )),
        }
    }

    fn one_of(values: Vec<Literal>) -> Result<Self> {
        if values.is_empty() {
            return Err(Error::new("the list is empty, so no row could pass"));
        }
        // Inserting in order keeps a sort for each of six types out of the component.
        let mut sorted = Vec::new();
        for value in Vec::<T>::parse(Literal::List(values))? {
            sorted.insert(sorted.partition_point(|earlier| *earlier < value), value);
        }
        Ok(Self::OneOf(sorted))
    }

    fn between(min: Option<Literal>, max: Option<Literal>) -> Result<Self> {
        let min = min.map(T::parse).transpose().blame("min")?;
        let max = max.map(T::parse).transpose().blame("max")?;
        if max.is_some() && min > max {
            return Err(Error::in_setting("max", "it is less than `min`, so no row could pass"));
        }
        Ok(Self::Between { min, max })
    }

    /// A null passes no test, and nor does a NaN.
    #[inline]
    pub fn holds<V: PartialOrd + ?Sized>(&self, value: Option<&V>) -> bool
    where
        T: Borrow<V>,
    {
        value.is_some_and(|value| match self {
            Self::OneOf(values) => values
                .binary_search_by(|one| one.borrow().partial_cmp(value).unwrap_or(Ordering::Less))
                .is_ok(),
            Self::Between { min, max } => {
                min.as_ref().is_none_or(|min| min.borrow() <= value)
                    && max.as_ref().is_none_or(|max| value <= max.borrow())
            }
        })
    }
}
