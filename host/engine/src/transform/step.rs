//! A running transform.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::Result;
use arrow_array::UInt32Array;
use mullion_model::operator::{TransformCalls, Transformed};
use mullion_model::{Change, Field, Rows};

use super::live_rows::LiveRows;
use crate::batch::Batch;
use crate::output::{FaultPolicy, Output, blame};
use crate::step::{Logic, Restore, Step, downcast};
use crate::watermark::Frontier;
use crate::workers::Workers;
use crate::worklist::Worklist;

/// One worker's instance of the transform.
pub(crate) struct TransformLogic {
    pub(crate) name: String,
    pub(crate) calls: Box<dyn TransformCalls>,
    /// The input columns that an output row keeps, or `None` for all.
    pub(crate) kept: Option<Vec<String>>,
    pub(crate) written: Vec<Field>,
    pub(crate) policy: FaultPolicy,
}

struct Job {
    batch: Arc<Batch>,
    list: Worklist,
    output: Output,
}

impl Job {
    fn new(batch: &Arc<Batch>) -> Self {
        let list = Worklist::new((0..batch.rows.len as u32).collect());
        Self { batch: batch.clone(), list, output: Output::default() }
    }
}

pub(crate) struct TransformInstances {
    pub(crate) workers: Vec<TransformLogic>,
    /// Present where its rows can be replaced: the key columns, which with the bounds identify a row.
    pub(crate) identity: Option<Vec<String>>,
}

impl TransformInstances {
    pub(crate) fn start(self, is_first_run: bool) -> Box<dyn Step> {
        Box::new(TransformStep {
            logic: self.workers,
            jobs: VecDeque::new(),
            live_rows: self.identity.map(|identity| LiveRows::new(identity, is_first_run)),
            input: Frontier::START,
            output: Frontier::START,
        })
    }
}

impl Logic for TransformInstances {
    fn restore(self: Box<Self>, from: Restore<'_>) -> Result<Box<dyn Step>> {
        Ok(self.start(from.is_first_run))
    }
}

struct TransformStep {
    logic: Vec<TransformLogic>,
    /// In the order of the stream, which the output keeps.
    jobs: VecDeque<Job>,
    live_rows: Option<LiveRows>,
    input: Frontier,
    /// What `input` was when it last had no rows.
    output: Frontier,
}

impl Step for TransformStep {
    fn push(&mut self, _port: usize, batches: &[Arc<Batch>]) {
        self.jobs.extend(batches.iter().map(Job::new));
    }

    fn advance(&mut self, _port: usize, frontier: Frontier) {
        self.input = frontier;
        if !self.has_rows() {
            self.output = frontier;
        }
    }

    fn has_rows(&self) -> bool {
        !self.jobs.is_empty()
    }

    fn frontier(&self) -> Frontier {
        self.output
    }

    fn switch(&mut self, logic: &mut dyn Logic) {
        let Ok(next) = downcast::<TransformInstances>(logic) else { return };
        // Other workers went on past the row that paused the stream. None of that is out, so it is done again.
        self.jobs.iter_mut().skip(1).for_each(|job| *job = Job::new(&job.batch));
        std::mem::swap(&mut self.logic, &mut next.workers);
        if self.live_rows.as_ref().map(|rows| &rows.window_key) != next.identity.as_ref() {
            self.live_rows = next.identity.take().map(|identity| LiveRows::new(identity, false));
        }
    }

    fn work(&mut self, workers: &Workers) -> Result<Output> {
        let rows = self.jobs.iter().map(|job| job.list.rest().len()).sum();
        let share = self.jobs.len().div_ceil(self.logic.len()).max(1);
        let mut shares: Vec<_> =
            self.logic.iter_mut().zip(self.jobs.make_contiguous().chunks_mut(share)).collect();
        workers.each(&mut shares, rows, |(logic, jobs)| {
            for job in jobs.iter_mut() {
                logic.work_on(job)?;
                if job.output.stall.is_some() {
                    break;
                }
            }
            Ok(())
        })?;
        let mut output = Output::default();
        while let Some(job) = self.jobs.front_mut() {
            output.append(std::mem::take(&mut job.output));
            if job.list.piece().is_some() {
                break;
            }
            self.jobs.pop_front();
        }
        if let Some(live_rows) = &mut self.live_rows {
            output.batches =
                output.batches.into_iter().map(|batch| live_rows.sift(batch)).collect::<Result<_>>()?;
        }
        self.advance(0, self.input);
        Ok(output)
    }
}

impl TransformLogic {
    fn work_on(&mut self, Job { batch, list, output }: &mut Job) -> Result<()> {
        while let Some(piece) = list.piece().filter(|_| output.stall.is_none()) {
            // A withdrawal goes round the guest.
            let picks: Vec<u32> = piece
                .iter()
                .copied()
                .filter(|&row| batch.rows.mark(row as usize).change != Change::Withdraw)
                .collect();
            let reply =
                if picks.is_empty() { Ok(self.nothing()) } else { self.calls.apply(batch.select(&picks)) };
            match reply {
                Ok(mut transformed) => {
                    for rejection in transformed.rejections.drain(..) {
                        output.dead.push(batch.dead_letter(
                            picks[rejection.row as usize],
                            &self.policy.step,
                            rejection.reason,
                        ));
                    }
                    output.batches.extend(self.assemble(batch, piece, &picks, transformed)?);
                    self.policy.breaker.passed(picks.len());
                    list.advance(piece.len());
                }
                Err(fault) => {
                    let (row, dead) = (piece[0], output.dead.len());
                    self.policy.fault(blame(&self.name, fault), batch, list, output);
                    if output.dead.len() > dead {
                        output.batches.extend(self.assemble(batch, &[row], &[], self.nothing())?);
                    }
                }
            }
        }
        Ok(())
    }

    /// A reply with no rows.
    fn nothing(&self) -> Transformed {
        let written = Rows::nulls(self.written.iter().cloned().collect(), 0).columns;
        Transformed { parents: Vec::new(), written, rejections: Vec::new() }
    }

    /// Puts the written columns beside the kept ones, and the withdrawals back in their places.
    fn assemble(
        &self,
        batch: &Batch,
        piece: &[u32],
        picks: &[u32],
        transformed: Transformed,
    ) -> Result<Option<Batch>> {
        let mut parents: Vec<u32> =
            transformed.parents.iter().map(|&parent| picks[parent as usize]).collect();
        let mut written = transformed.written;
        let mut withdrawn = Vec::new();
        if piece.iter().any(|&row| batch.rows.mark(row as usize).change != Change::Insert) {
            // Such rows have one child at most. Where a replacement has none, what it replaces must go too.
            let child = |row: u32| parents.binary_search(&row).ok().map(|child| child as u32);
            let stays = |&(row, child): &(u32, Option<u32>)| {
                child.is_some() || batch.rows.mark(row as usize).change != Change::Insert
            };
            let (rows, children): (Vec<u32>, Vec<Option<u32>>) =
                piece.iter().map(|&row| (row, child(row))).filter(stays).unzip();
            withdrawn = children.iter().map(Option::is_none).collect();
            let children = UInt32Array::from(children);
            written = written.iter().map(|column| column.take(&children)).collect::<Result<_, _>>()?;
            parents = rows;
        }
        if parents.is_empty() {
            return Ok(None);
        }
        let input = &batch.rows;
        let is_kept = |field: &Field| self.kept.as_ref().is_none_or(|kept| kept.contains(&field.name));
        let (mut fields, columns): (Vec<_>, _) = input
            .schema
            .fields()
            .iter()
            .cloned()
            .zip(input.columns.iter().cloned())
            .filter(|(field, _)| is_kept(field))
            .unzip();
        fields.extend(self.written.iter().cloned());
        let mut rows = Rows {
            schema: fields.into_iter().collect(),
            columns,
            marks: input.marks.clone(),
            as_of: input.as_of.clone(),
            len: input.len,
        };
        if !parents.iter().copied().eq(0..input.len as u32) {
            rows = rows.take(&parents)?;
        }
        rows.columns.extend(written);
        for (mark, _) in rows.marks.iter_mut().zip(withdrawn).filter(|&(_, withdrawn)| withdrawn) {
            mark.change = Change::Withdraw;
        }
        Ok(Some(batch.descend(rows, &parents)))
    }
}
