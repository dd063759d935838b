//! The accumulator.
//!
//! The deviation follows Welford for a value and Chan for a merge. Both subtract means, and a mean near 1e9
//! has only seven decimal places. So the mean is kept relative to the first value, where it has all its
//! digits.

use mullion_sdk::prelude::*;

#[derive(Debug, PartialEq, Row)]
pub struct Statistics {
    pub sum_value: f64,
    pub min_value: f64,
    pub max_value: f64,
    pub avg_value: f64,
    pub stddev_value: f64,
    pub first_value: f64,
    pub last_value: f64,
}

#[derive(State)]
pub struct Summary {
    pub count: i64,
    sum: f64,
    min: f64,
    max: f64,
    /// The mean, less `first.value`.
    shifted_mean: f64,
    /// The sum of the squared distances from the mean.
    squares: f64,
    first: Sample,
    last: Sample,
}

#[derive(Clone, Copy, State)]
struct Sample {
    time: Timestamp,
    value: f64,
}

impl Default for Summary {
    fn default() -> Self {
        Self {
            count: 0,
            sum: 0.0,
            min: f64::INFINITY,
            max: f64::NEG_INFINITY,
            shifted_mean: 0.0,
            squares: 0.0,
            first: Sample { time: Timestamp::MAX, value: 0.0 },
            last: Sample { time: Timestamp::MIN, value: 0.0 },
        }
    }
}

impl Summary {
    #[inline]
    pub fn add(&mut self, time: Timestamp, value: f64) {
        let sample = Sample { time, value };
        self.widen(value, value, sample, sample);
        self.count += 1;
        self.sum += value;
        let shifted = value - self.first.value;
        let distance = shifted - self.shifted_mean;
        // The reciprocal does not depend on the mean, so the rows of one key need not wait for each other's
        // division.
        self.shifted_mean += distance * (1.0 / self.count as f64);
        self.squares += distance * (shifted - self.shifted_mean);
    }

    #[inline]
    pub fn merge(&mut self, other: Self) {
        if other.count == 0 {
            return;
        }
        self.widen(other.min, other.max, other.first, other.last);
        let distance = (other.first.value - self.first.value) + (other.shifted_mean - self.shifted_mean);
        let share = other.count as f64 / (self.count + other.count) as f64;
        self.shifted_mean += distance * share;
        self.squares += other.squares + distance * (distance * (self.count as f64 * share));
        self.count += other.count;
        self.sum += other.sum;
    }

    /// Takes in the extremes of what arrived later.
    #[inline]
    fn widen(&mut self, min: f64, max: f64, first: Sample, last: Sample) {
        self.min = if min < self.min { min } else { self.min };
        self.max = if max > self.max { max } else { self.max };
        if first.time < self.first.time {
            if self.count > 0 {
                self.shifted_mean += self.first.value - first.value;
            }
            self.first = first;
        }
        if last.time >= self.last.time {
            self.last = last;
        }
    }

    /// Only for a summary that holds a value.
    pub fn statistics(&self) -> Statistics {
        let count = self.count as f64;
        // No comparison holds for a NaN, so the extremes are still crossed if there was nothing else.
        let (min_value, max_value) =
            if self.min <= self.max { (self.min, self.max) } else { (f64::NAN, f64::NAN) };
        Statistics {
            sum_value: self.sum,
            min_value,
            max_value,
            avg_value: self.sum / count,
            stddev_value: (self.squares / count).sqrt(),
            first_value: self.first.value,
            last_value: self.last.value,
        }
    }
}
