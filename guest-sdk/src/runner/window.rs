//! The calls of a window operator.

use super::{Runner, capability, reject};
use crate::bindings::operator::Description;
use crate::bindings::types::{self, Batch, Rejection};
use crate::bindings::window_calls::Assignment;
use crate::column::{ColumnBuilder, ColumnView};
use crate::host::{counted, end_call};
use crate::setup::Layout;
use crate::{Cells, Record, Result, Setup, Timestamp, Window, WindowKind, WindowOperator, Windows};

/// A configured window operator.
pub struct WindowRunner<W> {
    operator: W,
    layout: Layout,
}

impl<W: WindowOperator> Runner for WindowRunner<W> {
    type Settings = W::Settings;

    fn start(_: &str, settings: W::Settings, mut setup: Setup) -> Result<(Self, Description)> {
        setup.read_row::<W::Input<'static>>();
        let operator = W::configure(settings, &mut setup)?;
        let (layout, mut description) = setup.finish();
        description.capabilities.extend(match operator.kind() {
            WindowKind::Plain => None,
            WindowKind::KeptFor(span) => Some(capability("keeps-for", &span.0.to_string())),
            WindowKind::Merging => Some(capability("merging", "")),
            WindowKind::Sliced => Some(capability("slices", "")),
            WindowKind::Counted => Some(capability("ordinals", "")),
            WindowKind::Endless => Some(capability("endless", "")),
        });
        Ok((Self { operator, layout }, description))
    }
}

impl<W: WindowOperator> WindowRunner<W> {
    pub(crate) fn assign(&mut self, rows: &Batch, times: &[i64]) -> Result<Assignment, Vec<Rejection>> {
        counted(|| {
            let columns = ColumnView::all(rows, &self.layout.reads);
            let mut windows = match self.operator.kind() {
                WindowKind::Merging => Windows::verbatim(times.len()),
                _ => Windows::deduplicated(times.len()),
            };
            let mut rejections = Vec::new();
            let mut row = 0;
            while let Some(&time) = times.get(row) {
                let record = Record { columns: &columns, row, time: Timestamp(time) };
                let assigned =
                    record.typed().and_then(|input| self.operator.assign(input, &record, &mut windows));
                if let Err(error) = assigned {
                    reject(&mut rejections, row, error);
                }
                windows.end_row(row);
                row = windows.take_covered(times, row + 1);
            }
            if rejections.is_empty() { Ok(windows.into_assignment()) } else { Err(rejections) }
        })
    }

    pub(crate) fn windows_of_slice(&self, start: i64, end: i64) -> types::Windows {
        let mut windows = Windows::verbatim(0);
        self.operator.windows_of_slice(&Window::new(Timestamp(start), Timestamp(end)), &mut windows);
        end_call(true);
        windows.into_assignment().windows
    }

    pub(crate) fn columns(&mut self, windows: &types::Windows) -> Result<Batch> {
        counted(|| {
            let mut columns = ColumnBuilder::all(&self.layout.writes, windows.len());
            for (row, window) in windows.iter().enumerate() {
                self.operator.columns(&window, &mut Cells { columns: &mut columns, row })?;
            }
            Ok(ColumnBuilder::into_batch(columns, windows.len()))
        })
    }
}
