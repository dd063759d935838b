//! The call of a transform.

use std::marker::PhantomData;

use super::{Runner, capability, reject};
use crate::bindings::operator::Description;
use crate::bindings::transform_calls::Transformed;
use crate::bindings::types::Batch;
use crate::column::{ColumnBuilder, ColumnView};
use crate::setup::Layout;
use crate::{Emitter, Record, Result, Setup, Timestamp, TransformOperator, host};

/// A configured transform.
pub struct TransformRunner<T> {
    operator: T,
    layout: Layout,
}

impl<T: TransformOperator> Runner for TransformRunner<T> {
    type Settings = T::Settings;

    fn start(_: &str, settings: T::Settings, mut setup: Setup) -> Result<(Self, Description)> {
        setup.read_row::<T::Input<'static>>();
        setup.write_row::<T::Output<'static>>();
        let operator = T::configure(settings, &mut setup)?;
        let (layout, mut description) = setup.finish();
        if operator.replaces_columns() {
            description.capabilities.push(capability("replaces-columns", ""));
        }
        if operator.one_to_many() {
            description.capabilities.push(capability("one-to-many", ""));
        }
        Ok((Self { operator, layout }, description))
    }
}

impl<T: TransformOperator> TransformRunner<T> {
    pub(crate) fn apply(&mut self, rows: &Batch, times: &[i64]) -> Transformed {
        let columns = ColumnView::all(rows, &self.layout.reads);
        let mut out = Emitter {
            columns: ColumnBuilder::all(&self.layout.writes, times.len()),
            parents: Vec::with_capacity(times.len()),
            parent: 0,
            operator: PhantomData,
        };
        let mut rejections = Vec::new();
        for (row, &time) in times.iter().enumerate() {
            let record = Record { columns: &columns, row, time: Timestamp(time) };
            let emitted = out.parents.len();
            out.parent = row as u32;
            if let Err(error) = record.typed().and_then(|input| self.operator.apply(input, &record, &mut out))
            {
                out.parents.truncate(emitted);
                out.columns.iter_mut().for_each(|column| column.truncate(emitted));
                reject(&mut rejections, row, error);
            }
        }
        host::end_call(true);
        let written = ColumnBuilder::into_batch(out.columns, out.parents.len());
        Transformed { parents: out.parents, written, rejections }
    }
}
