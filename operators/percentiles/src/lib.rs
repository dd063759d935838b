//! Exact percentiles of a column, with linear interpolation.

use mullion_sdk::prelude::*;

#[derive(Settings)]
struct Options {
    /// The int or float column. Its nulls and NaNs are skipped.
    field: String,
    /// The percentiles, from 0 to 100; 50 and 95 without it. 99.9 gives the column `p99_9`.
    at: Option<Vec<f64>>,
}

struct Percentiles {
    field: String,
    values: InputColumn<f64>,
    wanted: Vec<(f64, OutputColumn<f64>)>,
}

#[operator(name = "percentiles")]
impl WholeWindowOperator for Percentiles {
    type Settings = Options;
    type Kept = f64;
    type Input = ();
    type Output = ();

    fn configure(Options { field, at }: Options, setup: &mut Setup) -> Result<Self> {
        let at = at.unwrap_or_else(|| vec![50.0, 95.0]);
        if at.is_empty() || !at.iter().all(|percent| (0.0..=100.0).contains(percent)) {
            return Err(Error::in_setting("at", "it must list one or more numbers from 0 to 100"));
        }
        let values = setup.read(&field).blame("field")?;
        let column = |percent: f64| (percent, setup.write(&format!("p{}", percent.abs()).replace('.', "_")));
        Ok(Self { field, values, wanted: at.into_iter().map(column).collect() })
    }

    fn state(&self) -> StateIdentity<WindowRows<f64>> {
        StateIdentity::version(1).named(format!("percentiles({})", self.field))
    }

    fn keep(&mut self, (): (), record: &Record) -> Result<Option<f64>> {
        Ok(record.get(self.values).filter(|value| !value.is_nan()))
    }

    fn finish(&self, mut values: Vec<f64>, _: &Group, cells: &mut Cells) -> Result<()> {
        if !values.is_empty() {
            self.wanted
                .iter()
                .for_each(|&(percent, column)| cells.set(column, percentile(&mut values, percent)));
        }
        Ok(())
    }
}

/// Selects rather than sorts, which takes linear time.
fn percentile(values: &mut [f64], percent: f64) -> f64 {
    let rank = percent * (values.len() - 1) as f64 / 100.0;
    let (_, &mut below, greater) = values.select_nth_unstable_by(rank as usize, f64::total_cmp);
    let share = rank.fract();
    match greater.iter().copied().reduce(f64::min) {
        // Weighing the two, unlike taking their difference, cannot overflow.
        Some(above) if share > 0.0 && above != below => below * (1.0 - share) + above * share,
        _ => below,
    }
}

#[cfg(test)]
mod tests;
