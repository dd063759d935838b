//! What the demo does to the running pipeline, and says of it. Every figure that it prints comes from the engine.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mullion_engine::Handle;
use mullion_engine::request::{Change, Replacement, Swap, SwapMode};
use mullion_engine::status::{StepStatus, span};
use serde_json::Value;

use super::traffic::{Director, SPEED};
use crate::admin::Server;
use crate::terminal::{count, printable};
use crate::text_table::table;

const STEP: &str = "user_features";
const CANDIDATE: &str = "shop-user-features-v2";
/// The made-up users have numbers from 100.
const USER: &str = "42";
const VISIT: [(&str, f64); 7] = [
    ("view", 10.0),
    ("view", 20.0),
    ("view", 30.0),
    ("cart", 30.0),
    ("view", 40.0),
    ("cart", 40.0),
    ("purchase", 40.0),
];
const COUNTS: [&str; 3] = ["view_count_1h", "cart_count_1h", "purchase_count_1h"];
const POLL: Duration = Duration::from_millis(50);

/// The run ended before the story, as after Ctrl-C.
#[derive(Debug, thiserror::Error)]
#[error("the demo was stopped")]
pub(super) struct Interrupted;

pub(super) struct Story<'a> {
    pub(super) engine: &'a Handle,
    pub(super) director: Director,
    pub(super) has_ended: &'a dyn Fn() -> bool,
}

impl Story<'_> {
    pub(super) fn tell(&self, server: &Server, keep: bool) -> Result<()> {
        say(&format!(
            "\nA shop's user features, from made-up events at {SPEED} times the speed of the clock.\n\n  \
             Dashboard: {}\n",
            server.link()
        ))?;
        let told = self.swap_under_way();
        self.director.release();
        if !keep {
            told?;
            let records = count(self.engine.status().records_processed);
            return say(&format!("\nDone, after {records} events. `mullion demo --keep` leaves it running."));
        }
        // The user may have been quicker, on the dashboard.
        if let Some(error) = told.err().filter(|_| !(self.has_ended)()) {
            say(&format!("\nThe tour ends here: {error:#}"))?;
        }
        let admin = server.address();
        say(&format!(
            "\nIt runs on until Ctrl-C. Try the dashboard, or:\n\n  mullion status --admin {admin}\n  \
             mullion rollback {STEP} --admin {admin}"
        ))?;
        self.wait_for(|| Ok(None))
    }

    fn swap_under_way(&self) -> Result<()> {
        say("1. Each user's last hour comes out every ten minutes. A few of the rows:\n")?;
        self.show_firings(3)?;

        say(&format!(
            "\n2. Version 2 adds a conversion rate, and lays out its state anew. It runs as a shadow first:\n\n  \
             $ mullion swap {STEP} {CANDIDATE} --shadow"
        ))?;
        let replacement = Replacement::BuiltIn(CANDIDATE.into());
        let swap = Swap { target: STEP.into(), replacement, set: Default::default(), mode: SwapMode::Shadow };
        self.engine.change(&Change::Swap(swap), None)?;
        self.await_firing()?;
        self.await_firing()?;
        let shadow = self.wait_for(|| {
            let shadow = self.step()?.operators.into_iter().find_map(|operator| operator.shadow);
            let shadow = shadow.filter(|shadow| shadow.dropped.is_none()).context("the shadow is gone")?;
            Ok((shadow.equal + shadow.different > 0).then_some(shadow))
        })?;
        let [equal, different, one_sided] =
            [shadow.equal, shadow.different, shadow.only_live + shadow.only_shadow].map(count);
        say(&format!("  {equal} rows equal, {different} different, {one_sided} from one version alone"))?;

        self.promote()?;
        say("\n4. The stream never stopped, and its rows have the new column:\n")?;
        self.show_firings(2)
    }

    fn promote(&self) -> Result<()> {
        self.director.stage(USER, &VISIT);
        let open_windows = || self.engine.open_windows(STEP, &[USER.into()]).map(|windows| windows.live);
        let before = self.wait_for(|| {
            Ok(Some(open_windows()?).filter(|rows| rows.iter().any(|row| row["purchase_count_1h"] == 1)))
        })?;
        say(&format!("\n3. User {USER} has just been shopping. Their open windows, under version 1:\n"))?;
        say(features(&before).trim_end())?;
        let (report, after) = (self.engine.change(&Change::Promote(STEP.into()), None)?, open_windows()?);
        self.director.release();
        say(&format!(
            "\n  $ mullion promote {STEP}\n  {} {} is live. The stream paused for {}.\n",
            report.operator,
            report.version,
            span(report.pause_seconds)
        ))?;
        say(&features(&after))?;
        let is_kept = |row: &Value| {
            before
                .iter()
                .any(|old| COUNTS.iter().chain(&["window_end"]).all(|&column| old[column] == row[column]))
        };
        ensure!(
            !after.is_empty() && after.iter().all(is_kept),
            "the swap changed the counts of open windows"
        );
        say(&format!("  All {} open windows kept their counts.", after.len()))
    }

    fn show_firings(&self, firings: usize) -> Result<()> {
        for firing in 0..firings {
            self.await_firing()?;
            let mut rows = self.engine.recent_rows().remove(STEP).unwrap_or_default();
            rows.sort_by_key(|row| std::cmp::Reverse(row["purchase_count_1h"].as_i64()));
            rows.truncate(3);
            let text = features(&rows);
            say(&Vec::from_iter(text.lines().skip(firing.min(1))).join("\n"))?;
        }
        Ok(())
    }

    fn step(&self) -> Result<StepStatus> {
        self.engine
            .status()
            .steps
            .into_iter()
            .find(|step| step.name == STEP)
            .context("the shop has no user features")
    }

    fn await_firing(&self) -> Result<()> {
        let emitted = self.step()?.rows_out;
        self.wait_for(|| Ok((self.step()?.rows_out > emitted).then_some(())))
    }

    fn wait_for<T>(&self, look: impl Fn() -> Result<Option<T>>) -> Result<T> {
        loop {
            ensure!(!(self.has_ended)(), Interrupted);
            if let Some(found) = look()? {
                return Ok(found);
            }
            std::thread::sleep(POLL);
        }
    }
}

fn say(text: &str) -> Result<()> {
    Ok(writeln!(io::stdout(), "{}", printable(text))?)
}

fn features(rows: &[Value]) -> String {
    let has_rate = rows.iter().any(|row| row.get("conversion_rate_1h").is_some());
    let headings = ["hour until", ">user", ">views", ">carts", ">purchases", ">mean price", ">conversion"];
    let cells = |row: &Value| {
        let text = |column: &str| row[column].as_str().unwrap_or_default();
        let decimal = |column: &str| row[column].as_f64().map(|value| format!("{value:.2}"));
        let mut cells =
            vec![text("window_end").get(11..16).unwrap_or_default().into(), text("user_id").into()];
        cells.extend(COUNTS.map(|column| row[column].to_string()));
        cells.extend(["avg_viewed_price_1h", "conversion_rate_1h"].into_iter().filter_map(decimal));
        cells
    };
    table(&headings[..headings.len() - usize::from(!has_rate)], rows.iter().map(cells))
}
