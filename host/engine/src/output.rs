//! What a step gives for a slice of work.

use mullion_model::operator::Fault;
use mullion_model::pipeline::OnError;
use mullion_model::{DeadLetter, Rows};

use crate::batch::Batch;
use crate::worklist::{Breaker, Worklist};

#[derive(Default)]
pub(crate) struct Output {
    pub(crate) batches: Vec<Batch>,
    pub(crate) late: Vec<Rows>,
    pub(crate) dead: Vec<DeadLetter>,
    /// The rows and windows that a fault was traced to.
    pub(crate) faults: u64,
    /// Why the step can go no further until an operator is swapped.
    pub(crate) stall: Option<String>,
}

impl Output {
    pub(crate) fn rows(&self) -> usize {
        self.batches.iter().map(|batch| batch.rows.len).sum()
    }

    pub(crate) fn append(&mut self, mut other: Self) {
        self.batches.append(&mut other.batches);
        self.late.append(&mut other.late);
        self.dead.append(&mut other.dead);
        self.faults += other.faults;
        self.stall = self.stall.take().or(other.stall);
    }
}

/// What one worker does about a step's faults on rows.
pub(crate) struct FaultPolicy {
    pub(crate) step: String,
    pub(crate) on_error: OnError,
    pub(crate) breaker: Breaker,
}

impl FaultPolicy {
    pub(crate) fn new(step: &str, on_error: OnError) -> Self {
        Self { step: step.to_owned(), on_error, breaker: Breaker::default() }
    }

    /// A call on the current piece failed. The row to blame becomes a dead letter, or stays for the next version.
    pub(crate) fn fault(&mut self, fault: Fault, batch: &Batch, list: &mut Worklist, output: &mut Output) {
        let Some(row) = list.trace(&fault) else { return };
        output.faults += 1;
        output.stall = self.breaker.failed(self.on_error, &fault);
        if output.stall.is_none() {
            output.dead.push(batch.dead_letter(row, &self.step, fault.reason));
            list.skip();
        }
    }
}

/// Says which operator a fault is of.
pub(crate) fn blame(operator: &str, fault: Fault) -> Fault {
    Fault { reason: format!("`{operator}`: {}", fault.reason), ..fault }
}
