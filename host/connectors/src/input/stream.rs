//! Standard input or a pipe, handled as it arrives. It cannot be read twice, so a resumed run goes on with
//! whatever comes next.

use std::io::{self, BufRead, BufReader, ErrorKind, Read as _};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::task::Waker;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use mullion_model::Diagnostic;
use mullion_model::pipeline::SourceSpec;
use mullion_model::service::Link;
use mullion_model::source::{Chunk, Positions, Read, Source};

use super::cutter::Cutter;
use super::pipe::{Claim, PipeId};
use super::position::Position;
use super::preamble::{Expected, Preamble, about};
use super::unpack::{Packing, Unpacker};
use crate::decode::Fields;

const BLOCK_BYTES: usize = 64 << 10;
const QUEUED_BLOCKS: usize = 32;
const POSITION: &str = "stream/1";

/// What one read gave. An empty one is the end.
type Block = io::Result<Vec<u8>>;

/// Reads the input, and wakes the waker after each block.
type Pump = Box<dyn FnOnce(&Waker) + Send>;

/// One partition, fed by a thread of its own because opening and reading a pipe both block.
pub struct StreamSource {
    names: [String; 1],
    expected: Expected,
    /// The thread's work, until `open` starts it.
    pump: Option<Pump>,
    /// `None` for a device such as `/dev/null`, which any number of sources may read.
    pipe: Option<PipeId>,
    claim: Option<Arc<Claim>>,
    waker: Waker,
    blocks: Receiver<Block>,
    /// The bytes so far, until they hold the preamble.
    head: Vec<u8>,
    body: Option<(Arc<Preamble>, Cutter)>,
    caught_up: bool,
}

impl StreamSource {
    pub fn new<R: io::Read>(
        name: String,
        pipe: Option<PipeId>,
        expected: Expected,
        open: impl FnOnce() -> io::Result<R> + Send + 'static,
    ) -> Self {
        let (sender, blocks) = sync_channel(QUEUED_BLOCKS);
        let pump = Box::new(move |waker: &Waker| {
            let last = open().and_then(|input| pump(input, &sender, waker)).map(|()| Vec::new());
            // Nobody listens once the run has stopped.
            _ = sender.send(last);
            waker.wake_by_ref();
        });
        Self {
            names: [name],
            expected,
            pump: Some(pump),
            pipe,
            claim: None,
            waker: Waker::noop().clone(),
            blocks,
            head: Vec::new(),
            body: None,
            caught_up: false,
        }
    }

    /// Takes in one block, if one comes in time.
    fn receive(&mut self, timeout: Duration) -> Result<bool> {
        let name = &self.names[0];
        let mut block = match self.blocks.recv_timeout(timeout) {
            Ok(block) => block.with_context(|| format!("cannot read {name}"))?,
            Err(RecvTimeoutError::Timeout) => return Ok(false),
            Err(RecvTimeoutError::Disconnected) => bail!("cannot read {name} past its end"),
        };
        let last = block.is_empty();
        if self.body.is_none() {
            self.head.append(&mut block);
            let preamble = Preamble::read(name, &self.head, last, &self.expected);
            if let Some(preamble) = preamble.map_err(|error| about(name, error))? {
                self.body = Some((preamble.clone(), preamble.cutter(preamble.body)));
                block = std::mem::take(&mut self.head);
            }
        }
        if let Some((_, cutter)) = &mut self.body {
            cutter.receive(|buffer| {
                buffer.append(&mut block);
                Ok(last)
            })?;
        }
        Ok(true)
    }
}

fn pump(input: impl io::Read, blocks: &SyncSender<Block>, waker: &Waker) -> io::Result<()> {
    let mut input = BufReader::new(Blocking(input));
    let mut input = Unpacker::new(Packing::of(input.fill_buf()?), input)?;
    let mut buffer = vec![0; BLOCK_BYTES];
    loop {
        let length = input.read(&mut buffer)?;
        if length == 0 || blocks.send(Ok(buffer[..length].to_vec())).is_err() {
            return Ok(());
        }
        waker.wake_by_ref();
    }
}

/// Waits for bytes, although the program that started this one may have left the descriptor non-blocking.
struct Blocking<R>(R);

impl<R: io::Read> io::Read for Blocking<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.read(buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    std::thread::sleep(Duration::from_millis(5))
                }
                outcome => return outcome,
            }
        }
    }
}

impl Source for StreamSource {
    fn wake_with(&mut self, waker: Waker) {
        self.waker = waker;
    }

    fn open(&mut self, resume: Option<&Positions>, _: Link) -> Result<()> {
        let is_a_topic_s = |text: &str| text != POSITION && Position::parse(text).is_none();
        if let Some((name, _)) = resume.into_iter().flatten().find(|(_, text)| is_a_topic_s(text)) {
            bail!(
                "the state was made by reading {name:?}, and the end of {} would close its windows for good\n  \
                 help: restore the source, or use another state folder",
                self.names[0]
            );
        }
        if let Some(pump) = self.pump.take() {
            self.claim = self.pipe.map(|pipe| Claim::take(pipe, &self.names[0])).transpose()?.map(Arc::new);
            // The thread holds the claim too: it outlives the source while it waits for bytes, and would take them.
            let (claim, waker) = (self.claim.clone(), self.waker.clone());
            std::thread::Builder::new().name("input".into()).spawn(move || {
                pump(&waker);
                drop(claim);
            })?;
        }
        Ok(())
    }

    fn partitions(&self) -> &[String] {
        &self.names
    }

    fn read(&mut self, _: usize, limit: usize) -> Result<Read> {
        let limit = limit.max(1);
        self.caught_up = false;
        for _ in 0..QUEUED_BLOCKS {
            if self.body.as_ref().is_some_and(|(_, cutter)| cutter.wants(limit) == 0) {
                break;
            }
            if !self.receive(Duration::ZERO)? {
                self.caught_up = true;
                break;
            }
        }
        if let Some((preamble, cutter)) = &mut self.body {
            if let Some(piece) = cutter.cut(limit) {
                self.caught_up = false;
                let preamble = preamble.clone();
                let decode = Box::new(move || preamble.decode(&piece));
                return Ok(Read::Chunk(Chunk { position: POSITION.into(), decode }));
            }
            if cutter.is_done() {
                return Ok(Read::Ended);
            }
        }
        Ok(if self.caught_up { Read::CaughtUp } else { Read::Behind })
    }

    fn wait(&mut self, timeout: Duration) -> Result<()> {
        if self.caught_up {
            self.caught_up = !self.receive(timeout)?;
        }
        Ok(())
    }

    fn reconfigure(&mut self, spec: &SourceSpec) -> Result<(), Diagnostic> {
        let fields = Arc::new(Fields::new(spec)?);
        if let Some((preamble, _)) = &mut self.body {
            let refused = |error| about(&self.names[0], error).at(&spec.input.place);
            *preamble = preamble.with_fields(&fields).map_err(refused)?;
        }
        self.expected.fields = fields;
        Ok(())
    }
}
