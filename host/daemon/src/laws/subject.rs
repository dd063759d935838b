//! The operator under test.

use mullion_model::operator::{Refusal, Selection};
use mullion_model::{Column, Rows, json};
use mullion_sandbox::{Instance, Operator};
use serde_json::Value;

use super::Play;
use super::answer::{Answer, Breach};
use super::rows::{Layout, Row};

pub struct Subject {
    pub operator: Operator,
    pub layout: Layout,
    pub play: Play,
}

/// Instances that take calls in turn.
pub struct Instances(Vec<Instance>);

impl Instances {
    pub fn take_turn(&mut self) -> &mut Instance {
        self.0.rotate_left(1);
        &mut self.0[0]
    }
}

/// What a call gave once the rows that it rejected were left out.
pub struct Accepted<T> {
    /// Absent where no row was left.
    pub reply: Option<T>,
    /// The indices of the rows that it took.
    pub picks: Vec<u32>,
    pub rejections: Vec<String>,
}

impl Subject {
    pub fn play(&self, instances: &mut Instances, rows: &[Row], batch: usize) -> Result<Answer, Breach> {
        (self.play)(self, instances, rows, batch)
    }

    /// Instances that have had no call.
    pub fn instances(&self, count: usize) -> Instances {
        Instances((0..count).map(|_| self.operator.instance()).collect())
    }

    /// Calls with all of some rows.
    pub fn with_rows<T>(&self, rows: &[Row], call: impl FnOnce(Selection<'_>) -> T) -> T {
        let times: Vec<_> = rows.iter().map(|row| row.time).collect();
        let picks: Vec<_> = (0..rows.len() as u32).collect();
        call(Selection { rows: &self.layout.batch(rows), times: &times, picks: &picks })
    }

    /// Calls again without the rejected rows, as the host does.
    pub fn until_accepted<T>(
        &self,
        rows: &[Row],
        mut call: impl FnMut(Selection<'_>) -> Result<T, Refusal>,
    ) -> Result<Accepted<T>, Breach> {
        self.with_rows(rows, |all| {
            let mut accepted = Accepted { reply: None, picks: all.picks.to_vec(), rejections: Vec::new() };
            while accepted.reply.is_none() && !accepted.picks.is_empty() {
                match call(Selection { picks: &accepted.picks, ..all }) {
                    Ok(reply) => accepted.reply = Some(reply),
                    Err(Refusal::Fault(fault)) => return Err(fault.into()),
                    Err(Refusal::Rejected(rejections)) => {
                        for rejection in rejections.into_iter().rev() {
                            accepted.picks.remove(rejection.row as usize);
                            accepted.rejections.push(rejection.reason);
                        }
                    }
                }
            }
            Ok(accepted)
        })
    }

    /// The rows of the columns that it wrote.
    pub fn written(&self, columns: Vec<Column>, len: usize) -> Vec<Value> {
        let rows = Rows::new(self.operator.description().writes.iter().cloned().collect(), columns, len);
        (0..len).map(|row| json::to_value(&rows, row)).collect()
    }
}
