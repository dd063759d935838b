//! The queues and their threads, with connectors that keep numbered rows in memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mullion_model::pipeline::Stream;
use mullion_model::service::{Abandoned, Link};
use mullion_model::sink::{CheckpointId, CommitId, Lineage, Prepared, Sink, Start};
use mullion_model::{Column, DataType, Field, Rows};
use parking_lot::Mutex;

use super::queue::Limits;
use super::{Destination, DroppedRows, NamedSink, SinkChange, SinkStopped, Sinks, Undelivered};

const NAME: &str = "out";
const NEVER: Duration = Duration::from_secs(600);
const ROOMY: Limits = Limits { bytes: 1 << 30, silence: NEVER, grace: NEVER };

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// Like a file.
    Flushing,
    /// Like Kafka.
    Committing,
    /// Like Iceberg, which delivers only now and then, or when it is hurried.
    Lagging,
}

/// A way to a target. Several can lead to the same one.
#[derive(Clone, Default)]
struct Address {
    target: Arc<Mutex<Vec<i64>>>,
    is_down: Arc<AtomicBool>,
    /// A write blocks and says nothing, as to a pipe.
    is_clogged: Arc<AtomicBool>,
    refuses_to_open: Arc<AtomicBool>,
}

impl Address {
    fn rows(&self) -> Vec<i64> {
        self.target.lock().clone()
    }

    fn id(&self) -> usize {
        Arc::as_ptr(&self.target).addr()
    }

    fn sink(&self, kind: Kind, input: &Stream) -> NamedSink {
        let (link, rows, staged, is_hurried) = Default::default();
        let sink = Fake { address: self.clone(), kind, link, rows, staged, is_hurried };
        NamedSink { name: NAME.into(), input: input.clone(), destination: Destination::Sink(Box::new(sink)) }
    }
}

struct Fake {
    address: Address,
    kind: Kind,
    link: Link,
    rows: Vec<i64>,
    staged: usize,
    is_hurried: bool,
}

/// A token is the target's id and the staged rows.
fn decode(token: &[u8]) -> (usize, Vec<i64>) {
    serde_json::from_slice(token).unwrap()
}

impl Fake {
    fn deliver(&mut self, count: usize) -> Result<()> {
        while count > 0 && self.address.is_down.load(SeqCst) {
            self.link.report(Some("it is down".into()));
            self.link.pause(Duration::from_millis(1))?;
        }
        self.address.target.lock().extend(self.rows.drain(..count));
        self.staged = self.staged.saturating_sub(count);
        Ok(())
    }
}

impl Sink for Fake {
    fn open(&mut self, start: Start, link: Link) -> Result<()> {
        ensure!(!self.address.refuses_to_open.load(SeqCst), "wrong password");
        self.link = link;
        if let Start::Resumed(prepared) | Start::Inherited(prepared) = start {
            let delivered = self.address.rows();
            self.rows =
                decode(&prepared.token).1.into_iter().filter(|row| !delivered.contains(row)).collect();
        }
        self.deliver(self.rows.len())
    }

    fn write(&mut self, rows: &Rows) -> Result<()> {
        while self.address.is_clogged.load(SeqCst) {
            std::thread::sleep(Duration::from_millis(1));
        }
        let Column::Int(numbers) = &rows.columns[0] else { unreachable!() };
        self.rows.extend(numbers.values());
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.deliver(if self.kind == Kind::Flushing { self.rows.len() } else { 0 })
    }

    fn prepare(&mut self, _: CommitId) -> Result<Vec<u8>> {
        self.flush()?;
        self.staged = self.rows.len();
        Ok(serde_json::to_vec(&(self.address.id(), &self.rows))?)
    }

    fn commit(&mut self, prepared: &Prepared) -> Result<()> {
        assert_eq!(decode(&prepared.token).0, self.address.id(), "it was told to commit another's token");
        let is_due = std::mem::take(&mut self.is_hurried) || prepared.id.checkpoint.0.is_multiple_of(3);
        self.deliver(if is_due || self.kind != Kind::Lagging { self.staged } else { 0 })
    }

    fn is_behind(&self) -> bool {
        self.kind == Kind::Lagging && self.staged > 0
    }

    fn hurry(&mut self) {
        self.is_hurried = true;
    }

    fn delivers_on_commit(&self) -> bool {
        self.kind != Kind::Flushing
    }

    fn staged_rows(&self) -> u64 {
        self.staged as u64
    }

    fn rows_in(&self, token: &[u8]) -> u64 {
        decode(token).1.len() as u64
    }

    fn adopts(&self, token: &[u8]) -> bool {
        self.delivers_on_commit() && decode(token).0 == self.address.id()
    }
}

/// Plays the driver and the checkpoint's thread.
struct Run {
    sinks: Sinks,
    input: Stream,
    sent: i64,
    checkpoints: u64,
    dropped: Vec<DroppedRows>,
    in_flight: Option<JoinHandle<Result<(), SinkStopped>>>,
}

fn commit_id(checkpoint: u64) -> CommitId {
    CommitId { lineage: Lineage(1), checkpoint: CheckpointId(checkpoint) }
}

#[track_caller]
fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(Duration::from_micros(200));
    }
}

impl Run {
    fn new(limits: Limits, address: &Address, kind: Kind, start: Start) -> Self {
        let (mut sinks, input) = (Sinks::with_limits(limits, Arc::new(|| ())), Stream::Step("first".into()));
        sinks.start(address.sink(kind, &input), start).unwrap();
        Self { sinks, input, sent: 0, checkpoints: 0, dropped: Vec::new(), in_flight: None }
    }

    fn send(&mut self, count: i64) {
        let schema = [Field::new("n", DataType::Int)].into_iter().collect();
        let rows =
            Rows::new(schema, vec![Column::Int((self.sent..self.sent + count).collect())], count as usize);
        if self.sinks.send(&self.input, &rows, None) {
            self.sent += count;
        }
    }

    fn can_checkpoint(&self) -> bool {
        self.in_flight.as_ref().is_none_or(JoinHandle::is_finished)
    }

    fn begin_checkpoint(&mut self) {
        self.checkpoints += 1;
        let id = commit_id(self.checkpoints);
        let sinks = self.sinks.prepare(id);
        self.in_flight = Some(std::thread::spawn(move || {
            for sink in sinks {
                if let Some(token) = sink.token()? {
                    sink.commit(Prepared { id, token });
                }
            }
            Ok(())
        }));
    }

    /// Waits until nothing more happens by itself.
    fn settle(&self) {
        wait_until(|| self.can_checkpoint() || self.sinks.stalled().is_some());
        wait_until(|| self.sinks.are_at_rest());
    }

    fn change(&mut self, change: SinkChange, checkpoint_follows: bool) -> Undelivered {
        let undelivered = self.sinks.assess(&change, checkpoint_follows);
        self.dropped.push(self.sinks.change(change, checkpoint_follows, undelivered.lost > 0).unwrap());
        if checkpoint_follows {
            self.begin_checkpoint();
        }
        undelivered
    }

    fn replace(&mut self, address: &Address, kind: Kind, checkpoint_follows: bool) -> Undelivered {
        self.change(SinkChange::Replace(address.sink(kind, &self.input)), checkpoint_follows)
    }

    fn finish(mut self) {
        wait_until(|| self.can_checkpoint());
        loop {
            self.sinks.hurry();
            self.begin_checkpoint();
            self.in_flight.take().unwrap().join().unwrap().unwrap();
            if !self.sinks.are_behind() {
                break;
            }
        }
        self.sinks.close().into_iter().for_each(|closed| closed.unwrap());
    }
}

fn numbers(range: std::ops::Range<i64>) -> Vec<i64> {
    range.collect()
}

fn down() -> Address {
    Address { is_down: Arc::new(true.into()), ..Address::default() }
}

#[test]
fn a_healthy_sink_is_replaced_at_one_point_of_the_stream() {
    for kind in [Kind::Flushing, Kind::Committing, Kind::Lagging] {
        let (old, new) = (Address::default(), Address::default());
        let mut run = Run::new(Limits { bytes: 0, ..ROOMY }, &old, kind, Start::Fresh);
        run.send(10);
        assert_eq!(run.replace(&new, kind, true).lost, 0);
        run.send(5);
        assert!(run.sinks.has_leavers() || kind == Kind::Flushing);
        run.finish();
        assert_eq!((old.rows(), new.rows()), (numbers(0..10), numbers(10..15)));
    }
}

#[test]
fn a_sink_that_turns_out_to_be_dead_while_it_leaves_hands_its_rows_over() {
    let (old, new) = (down(), Address::default());
    let mut run = Run::new(ROOMY, &old, Kind::Committing, Start::Fresh);
    run.send(10);
    run.settle();
    assert_eq!(run.sinks.stalled(), None);
    assert_eq!(run.replace(&new, Kind::Flushing, true), Undelivered { rows: 10, lost: 0 });
    run.send(5);
    let monitor = run.sinks.monitors().remove(0);
    run.finish();
    assert_eq!((old.rows(), new.rows()), (vec![], numbers(0..15)));
    assert_eq!((monitor.rows(), monitor.undelivered()), (15, 0));
}

#[test]
fn rows_are_not_given_up_without_consent() {
    let mut run = Run::new(ROOMY, &down(), Kind::Committing, Start::Fresh);
    run.send(10);
    assert_eq!(run.change(SinkChange::Remove(NAME.into()), true).lost, 0);
    wait_until(|| run.sinks.stalled().is_some());
    std::thread::sleep(Duration::from_millis(200));
    assert_eq!(run.sinks.leavers(), [NAME]);
    assert!(run.sinks.monitors().is_empty());

    assert_eq!(run.change(SinkChange::Remove(NAME.into()), false), Undelivered { rows: 10, lost: 10 });
    run.finish();
}

#[test]
fn consent_also_covers_a_sink_that_is_found_dead_only_as_it_leaves() {
    let mut run = Run::new(ROOMY, &down(), Kind::Committing, Start::Fresh);
    run.send(10);
    let dropped = run.sinks.change(SinkChange::Remove(NAME.into()), true, true).unwrap();
    run.begin_checkpoint();
    run.finish();
    assert_eq!(dropped.count(), 10);
}

#[test]
fn an_earlier_runs_rows_move_only_with_its_token() {
    let old = down();
    let token = serde_json::to_vec(&(old.id(), [-3, -2, -1])).unwrap();
    let mut run =
        Run::new(ROOMY, &old, Kind::Committing, Start::Resumed(Prepared { id: commit_id(0), token }));
    run.begin_checkpoint();
    run.settle();
    let elsewhere = SinkChange::Replace(Address::default().sink(Kind::Committing, &run.input));
    assert_eq!(run.sinks.assess(&elsewhere, false), Undelivered { rows: 3, lost: 3 });

    let moved = Address { target: old.target.clone(), ..Address::default() };
    assert_eq!(run.replace(&moved, Kind::Committing, false), Undelivered { rows: 3, lost: 0 });
    run.send(2);
    run.finish();
    assert_eq!(moved.rows(), numbers(-3..2));
}

#[test]
fn a_new_sink_that_cannot_open_is_stalled_and_the_run_goes_on() {
    let (first, second) = (Address::default(), Address::default());
    let mut run = Run::new(ROOMY, &first, Kind::Flushing, Start::Fresh);
    second.refuses_to_open.store(true, SeqCst);
    run.replace(&second, Kind::Flushing, true);
    run.send(4);
    wait_until(|| run.sinks.stalled().is_some());
    assert!(run.sinks.monitors()[0].trouble().unwrap().contains("wrong password"));
    assert!(run.sinks.check().is_ok());
    second.refuses_to_open.store(false, SeqCst);
    run.finish();
    assert_eq!(second.rows(), numbers(0..4));
}

#[test]
fn a_sink_that_cannot_open_at_the_start_ends_the_run() {
    let address = Address { refuses_to_open: Arc::new(true.into()), ..Address::default() };
    let run = Run::new(ROOMY, &address, Kind::Flushing, Start::Fresh);
    wait_until(|| run.sinks.check().is_err());
    assert_eq!(format!("{:#}", run.sinks.close().remove(0).unwrap_err()), "sink `out`: wrong password");
}

#[test]
fn a_new_sink_gets_no_row_before_a_checkpoint_holds_its_token() {
    let (old, new) = (Address::default(), Address::default());
    let mut run = Run::new(ROOMY, &old, Kind::Flushing, Start::Fresh);
    run.sinks.change(SinkChange::Replace(new.sink(Kind::Flushing, &run.input)), true, false).unwrap();
    let preparing = run.sinks.prepare(commit_id(0)).remove(0);
    run.send(3);
    let token = preparing.token().unwrap().unwrap();
    assert_eq!(decode(&token).0, new.id());
    std::thread::sleep(Duration::from_millis(100));
    assert!(new.rows().is_empty());
    preparing.commit(Prepared { id: commit_id(0), token });
    run.finish();
    assert_eq!(new.rows(), numbers(0..3));
}

#[test]
fn a_blocked_write_fills_the_queue_and_is_given_up_after_a_stop() {
    let address = Address { is_clogged: Arc::new(true.into()), ..Address::default() };
    let brief = Duration::from_millis(50);
    let mut run =
        Run::new(Limits { silence: brief, grace: brief, ..ROOMY }, &address, Kind::Flushing, Start::Fresh);
    (0..40).for_each(|_| run.send(1));
    run.begin_checkpoint();
    wait_until(|| run.sinks.stalled().is_some());
    assert!(run.sinks.are_full() && run.sinks.check().is_ok());

    run.sinks.stop();
    assert!(run.in_flight.take().unwrap().join().unwrap().is_err());
    assert!(run.sinks.check().is_err());
    assert!(run.sinks.close().remove(0).unwrap_err().is::<Abandoned>());
    address.is_clogged.store(false, SeqCst);
}

/// Returns the number of rows that were called lost.
fn change_at_random(run: &mut Run, addresses: &mut Vec<Address>, random: &mut fastrand::Rng) -> u64 {
    let kind = random.choice([Kind::Flushing, Kind::Committing, Kind::Lagging]).unwrap();
    let same_target = Address { target: addresses.last().unwrap().target.clone(), ..Address::default() };
    let address = if random.bool() { same_target } else { Address::default() };
    if random.u8(..6) == 0 {
        run.input = Stream::Step(format!("step {}", addresses.len()));
    }
    let removes = random.u8(..6) == 0;
    let mut lost = 0;
    // A second round is the user's answer to a sink that was found dead only as it left.
    for _ in 0..2 {
        run.settle();
        let change = if removes {
            SinkChange::Remove(NAME.into())
        } else {
            SinkChange::Replace(address.sink(kind, &run.input))
        };
        lost += run.change(change, run.can_checkpoint() && random.bool()).lost;
        if run.can_checkpoint() {
            run.begin_checkpoint();
        }
        wait_until(|| run.sinks.leavers().is_empty() || lost == 0 && run.sinks.stalled().is_some());
        // A successor needs a moment to find that it can take over.
        let deadline = Instant::now() + Duration::from_millis(120);
        wait_until(|| run.sinks.leavers().is_empty() || lost == 0 && deadline < Instant::now());
        if run.sinks.leavers().is_empty() {
            break;
        }
    }
    wait_until(|| run.sinks.leavers().is_empty());
    addresses.push(address);
    lost
}

#[test]
fn through_random_outages_and_changes_each_row_is_delivered_once_or_counted_as_lost() {
    let mut lossless_runs = 0;
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let limits = Limits { bytes: random.choice([0, 1000, 1 << 30]).unwrap(), ..ROOMY };
        let mut addresses = vec![Address::default()];
        let mut run = Run::new(limits, &addresses[0], Kind::Committing, Start::Fresh);
        let mut lost = 0;
        for _ in 0..40 {
            match random.u8(..10) {
                0..5 => run.send(random.i64(1..20)),
                5..7 if run.can_checkpoint() => run.begin_checkpoint(),
                5..7 => run.settle(),
                7 => addresses.last().unwrap().is_down.store(true, SeqCst),
                _ => lost += change_at_random(&mut run, &mut addresses, &mut random),
            }
        }
        lost += change_at_random(&mut run, &mut addresses, &mut random);
        assert_eq!(run.dropped.iter().map(DroppedRows::count).sum::<u64>(), lost, "seed {seed}");
        let sent = run.sent;
        run.finish();

        addresses.dedup_by_key(|address| address.id());
        let delivered: Vec<i64> = addresses.iter().flat_map(Address::rows).collect();
        assert!(delivered.is_sorted_by(|a, b| a < b), "seed {seed}: twice or out of order: {delivered:?}");
        assert_eq!(delivered.len() as u64 + lost, sent as u64, "seed {seed}");
        lossless_runs += usize::from(lost == 0);
    }
    assert!((1..40).contains(&lossless_runs), "{lossless_runs}");
}
