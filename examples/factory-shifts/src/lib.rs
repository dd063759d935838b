//! A factory's shifts: early, late and night, from Monday morning until Saturday morning, by its own clocks.
//!
//! No built-in window can say this. Weekends and holidays are in no window, a shift belongs to the day on which it
//! starts, and the hours stay the same when the clocks change.

use mullion_sdk::prelude::*;

/// Each shift with the hour at which it starts and the one at which it ends, counted from its day's midnight.
const SHIFTS: [(&str, i64, i64); 3] = [("early", 6, 14), ("late", 14, 22), ("night", 22, 30)];
const SATURDAY: i32 = 5;

#[derive(Settings)]
struct Options {
    /// The factory's time zone.
    zone: Zone,
    /// Days on which no shift starts.
    holidays: Option<Vec<Date>>,
}

struct Shifts {
    zone: Zone,
    holidays: Vec<Date>,
    name: OutputColumn<str>,
    day: OutputColumn<Date>,
}

struct Shift {
    name: &'static str,
    day: Date,
    window: Window<'static>,
}

impl Shifts {
    fn shift_at(&self, time: Timestamp) -> Result<Option<Shift>> {
        let rules = self.zone.rules(time - Duration::days(3), time + Duration::days(3))?;
        let today = rules.date_at(time);
        let is_worked = |day: &Date| day.days_since_monday() < SATURDAY && !self.holidays.contains(day);
        let days = [today, today.plus_days(-1)].into_iter().filter(is_worked);
        let mut shifts = days.flat_map(|day| {
            SHIFTS.map(|(name, start, end)| {
                let [start, end] = [start, end].map(|hour| rules.instant(day, Duration::hours(hour)));
                Shift { name, day, window: Window::new(start, end) }
            })
        });
        Ok(shifts.find(|shift| shift.window.contains(time)))
    }
}

#[operator]
impl WindowOperator for Shifts {
    type Settings = Options;
    type Input = ();

    fn configure(Options { zone, holidays }: Options, setup: &mut Setup) -> Result<Self> {
        Ok(Self {
            zone,
            holidays: holidays.unwrap_or_default(),
            name: setup.write("shift"),
            day: setup.write("day"),
        })
    }

    fn assign(&mut self, (): (), record: &Record, windows: &mut Windows) -> Result<()> {
        if let Some(shift) = self.shift_at(record.time())? {
            windows.push_covering(shift.window);
        }
        Ok(())
    }

    fn columns(&mut self, window: &Window, cells: &mut Cells) -> Result<()> {
        if let Some(shift) = self.shift_at(window.start)? {
            cells.set(self.name, shift.name);
            cells.set(self.day, shift.day);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use mullion_sdk::testing::{Harness, Rows};

    use super::*;

    #[test]
    fn a_night_shift_in_which_the_clocks_go_forward_lasts_seven_hours() {
        // Egypt's clocks went from 00:00 to 01:00 on Friday, 26 April 2024.
        let time = |text: &str| text.parse::<Timestamp>().unwrap().0;
        let mut shifts = Harness::<Shifts>::new::<()>(r#"{"zone": "Africa/Cairo"}"#).unwrap();
        let assignment = shifts.assign(&Rows::at([time("2024-04-26T03:00:00+03:00")])).unwrap();
        assert_eq!(
            assignment.bounds(0),
            [(time("2024-04-25T22:00:00+02:00"), time("2024-04-26T06:00:00+03:00"))]
        );
    }
}
