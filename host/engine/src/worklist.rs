//! Works through rows in pieces, and traces a guest's fault to the one row that causes it.

use mullion_model::operator::Fault;
use mullion_model::pipeline::OnError;

/// The fewest rows to try at once after a piece was cut short.
const LEAST_STRIDE: usize = 64;

/// Rows that are still to be done, in rising order. As long as all goes well they are one piece.
pub(crate) struct Worklist {
    rows: Vec<u32>,
    next: usize,
    stride: usize,
    /// A call on this many of the next rows failed.
    suspects: usize,
    /// The next row, on its own, has timed out once.
    timed_out: bool,
    rejected_last: bool,
}

impl Worklist {
    pub(crate) fn new(rows: Vec<u32>) -> Self {
        Self { stride: rows.len().max(1), rows, next: 0, suspects: 0, timed_out: false, rejected_last: false }
    }

    /// Starts with pieces of at most `stride` rows.
    pub(crate) fn in_strides_of(self, stride: usize) -> Self {
        Self { stride: stride.max(1), ..self }
    }

    pub(crate) fn rest(&self) -> &[u32] {
        &self.rows[self.next..]
    }

    /// The rows to try next, unless all are done.
    pub(crate) fn piece(&self) -> Option<&[u32]> {
        let len = if self.suspects > 0 { self.suspects.div_ceil(2) } else { self.stride };
        Some(&self.rest()[..len.min(self.rest().len())]).filter(|piece| !piece.is_empty())
    }

    /// The first `done` rows of the piece are done.
    pub(crate) fn advance(&mut self, done: usize) {
        let whole = self.piece().is_some_and(|piece| piece.len() == done);
        self.stride = if whole { self.stride.max(2 * done) } else { LEAST_STRIDE.max(2 * done) };
        self.next += done;
        self.suspects = self.suspects.saturating_sub(done);
        (self.timed_out, self.rejected_last) = (false, false);
    }

    /// Takes out these rows of the piece, which are in rising order.
    pub(crate) fn reject(&mut self, rejected: &[u32]) {
        let len = self.piece().map_or(0, <[u32]>::len);
        // The rows that stay move to the end of the piece, so that the rows after the piece need not move.
        let mut kept = self.next + len;
        for at in (self.next..self.next + len).rev() {
            if rejected.binary_search(&self.rows[at]).is_err() {
                kept -= 1;
                self.rows[kept] = self.rows[at];
            }
        }
        self.suspects = self.suspects.saturating_sub(kept - self.next);
        (self.next, self.timed_out) = (kept, false);
        // Pieces shrink after two rejections in a row. Otherwise a guest that rejects one row per call would be given
        // the whole piece again for each.
        if std::mem::replace(&mut self.rejected_last, true) {
            self.stride = len.div_ceil(2).max(1);
        }
    }

    /// The piece failed. Returns the row to blame, once that is certain; it stays until it is skipped.
    pub(crate) fn trace(&mut self, fault: &Fault) -> Option<u32> {
        let piece = self.piece()?;
        let (first, len) = (piece[0], piece.len());
        (self.suspects, self.stride) = (len, 1);
        self.timed_out = len == 1 && fault.timed_out && !self.timed_out;
        (len == 1 && !self.timed_out).then_some(first)
    }

    /// Passes over the row that was blamed.
    pub(crate) fn skip(&mut self) {
        (self.next, self.suspects, self.timed_out) = (self.next + 1, 0, false);
    }
}

/// Tells an operator that keeps failing from one that meets a bad record now and then.
#[derive(Default)]
pub(crate) struct Breaker {
    /// One bit for each of the last rows, set for a fault.
    recent: u128,
}

impl Breaker {
    const SPAN: u32 = 100;

    pub(crate) fn passed(&mut self, rows: usize) {
        self.recent = self.recent.unbounded_shl(rows.min(128) as u32);
    }

    /// Notes a fault. Returns why the pipeline must pause, if it must.
    pub(crate) fn failed(&mut self, on_error: OnError, fault: &Fault) -> Option<String> {
        self.recent = (self.recent << 1 | 1) & ((1 << Self::SPAN) - 1);
        match on_error {
            OnError::Pause => Some(format!("{fault}, and the step has `on_error = \"pause\"`")),
            OnError::DeadLetter if self.recent.count_ones() > Self::SPAN / 2 => {
                Some(format!("more than half of {} rows in a row failed, the last as {fault}", Self::SPAN))
            }
            OnError::DeadLetter => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs a guest that fails on pieces as `fails` says. Returns the rows done, the rows blamed and the calls made.
    fn work(rows: u32, mut fails: impl FnMut(&[u32]) -> Option<Fault>) -> (Vec<u32>, Vec<u32>, usize) {
        let (mut list, mut done, mut blamed, mut calls) =
            (Worklist::new((0..rows).collect()), vec![], vec![], 0);
        while let Some(piece) = list.piece().map(<[u32]>::to_vec) {
            calls += 1;
            if let Some(fault) = fails(&piece) {
                if let Some(row) = list.trace(&fault) {
                    blamed.push(row);
                    list.skip();
                }
            } else {
                list.advance(piece.len());
                done.extend(piece);
            }
        }
        (done, blamed, calls)
    }

    #[test]
    fn only_the_poisoned_rows_are_blamed_and_the_rest_stay_in_order() {
        let poisoned = [0, 4_000, 4_001, 8_191];
        let (done, blamed, calls) =
            work(8_192, |piece| piece.iter().any(|row| poisoned.contains(row)).then(|| Fault::new("")));
        assert_eq!(blamed, poisoned);
        assert!(done.into_iter().eq((0..8_192).filter(|row| !poisoned.contains(row))));
        assert!(calls < 100, "{calls} calls");
    }

    #[test]
    fn a_piece_that_is_merely_too_large_blames_no_row() {
        let (done, blamed, _) = work(1_000, |piece| (piece.len() > 10).then(|| Fault::new("")));
        assert_eq!((done.len(), blamed.len()), (1_000, 0));
    }

    #[test]
    fn one_time_out_blames_no_row() {
        let time_out = || Fault { reason: String::new(), timed_out: true };
        let mut once = Some(time_out());
        assert_eq!(work(1, |_| once.take()), (vec![0], vec![], 2));
        assert_eq!(work(1, |_| Some(time_out())), (vec![], vec![0], 2));
    }

    #[test]
    fn a_row_that_stays_through_a_pause_gets_two_tries_again() {
        let (mut list, time_out) = (Worklist::new(vec![7]), Fault { reason: String::new(), timed_out: true });
        assert_eq!([(); 4].map(|()| list.trace(&time_out)), [None, Some(7), None, Some(7)]);
    }

    #[test]
    fn rejected_rows_leave_the_list() {
        let mut list = Worklist::new(vec![2, 3, 5, 7, 11]);
        list.reject(&[3, 11]);
        assert_eq!(list.piece(), Some(&[2, 5, 7][..]));
    }

    #[test]
    fn the_breaker_trips_on_more_than_half_of_a_hundred() {
        let (mut breaker, fault) = (Breaker::default(), Fault::new("it trapped"));
        for _ in 0..1_000 {
            breaker.passed(1);
            assert_eq!(breaker.failed(OnError::DeadLetter, &fault), None);
        }
        assert!(breaker.failed(OnError::DeadLetter, &fault).is_some());
        assert!(Breaker::default().failed(OnError::Pause, &fault).is_some());
    }
}
