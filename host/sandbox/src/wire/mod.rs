//! The records of `wit/operator.wit`. Wasmtime checks them against each component's own types.
//!
//! They are written out, not generated, so that arguments can borrow the host's buffers: a `…Ref` goes to the
//! guest, and its owned twin comes back.

pub(crate) mod process;

use mullion_model as model;
use wasmtime::component::{ComponentType, Lift, Lower};

#[derive(Clone, Copy, ComponentType, Lower)]
#[component(record)]
pub(crate) struct BlobsRef<'a> {
    offsets: &'a [u32],
    bytes: &'a [u8],
}

impl<'a> From<&'a model::Blobs> for BlobsRef<'a> {
    fn from(blobs: &'a model::Blobs) -> Self {
        Self { offsets: blobs.offsets(), bytes: blobs.bytes() }
    }
}

#[derive(Default, ComponentType, Lift, Lower)]
#[component(record)]
pub(crate) struct Blobs {
    pub offsets: Vec<u32>,
    pub bytes: Vec<u8>,
}

impl From<&model::Blobs> for Blobs {
    fn from(blobs: &model::Blobs) -> Self {
        Self { offsets: blobs.offsets().to_vec(), bytes: blobs.bytes().to_vec() }
    }
}

#[derive(Clone, PartialEq, ComponentType, Lift, Lower)]
#[component(record)]
pub(crate) struct Field {
    pub name: String,
    #[component(name = "data-type")]
    pub data_type: String,
}

impl From<&model::Field> for Field {
    fn from(field: &model::Field) -> Self {
        Self { name: field.name.clone(), data_type: field.data_type.name().to_owned() }
    }
}

#[derive(ComponentType, Lower)]
#[component(record)]
pub(crate) struct ColumnRef<'a> {
    pub validity: &'a [u8],
    pub offsets: &'a [u32],
    pub data: &'a [u8],
}

#[derive(ComponentType, Lift)]
#[component(record)]
pub(crate) struct Column {
    pub validity: Vec<u8>,
    pub offsets: Vec<u32>,
    pub data: Vec<u8>,
}

#[derive(ComponentType, Lower)]
#[component(record)]
pub(crate) struct BatchRef<'a> {
    pub rows: u32,
    pub columns: Vec<ColumnRef<'a>>,
}

#[derive(ComponentType, Lift)]
#[component(record)]
pub(crate) struct Batch {
    pub rows: u32,
    pub columns: Vec<Column>,
}

#[derive(Clone, Copy, ComponentType, Lower)]
#[component(record)]
pub(crate) struct WindowsRef<'a> {
    starts: &'a [i64],
    ends: &'a [i64],
    #[component(name = "keep-until")]
    keep_until: &'a [i64],
    labels: BlobsRef<'a>,
}

impl<'a> From<&'a model::Windows> for WindowsRef<'a> {
    fn from(windows: &'a model::Windows) -> Self {
        let model::Windows { starts, ends, keep_until, labels } = windows;
        Self { starts, ends, keep_until, labels: labels.into() }
    }
}

#[derive(Default, ComponentType, Lift)]
#[component(record)]
pub(crate) struct Windows {
    pub starts: Vec<i64>,
    pub ends: Vec<i64>,
    #[component(name = "keep-until")]
    pub keep_until: Vec<i64>,
    pub labels: Blobs,
}

#[derive(ComponentType, Lift)]
#[component(record)]
pub(crate) struct Rejection {
    pub row: u32,
    pub reason: String,
}

#[derive(Clone, PartialEq, ComponentType, Lift, Lower)]
#[component(record)]
pub(crate) struct StateId {
    pub name: String,
    pub version: u32,
    pub fingerprint: u64,
}

impl From<&model::operator::StateId> for StateId {
    fn from(state: &model::operator::StateId) -> Self {
        Self { name: state.name.clone(), version: state.version, fingerprint: state.fingerprint }
    }
}

#[derive(ComponentType, Lower)]
#[component(record)]
pub(crate) struct Transition {
    pub at: i64,
    #[component(name = "offset-seconds")]
    pub offset_seconds: i32,
}

#[derive(ComponentType, Lift)]
#[component(record)]
pub(crate) struct Setting {
    pub name: String,
    #[component(name = "data-type")]
    pub data_type: String,
    pub required: bool,
    pub summary: String,
}

#[derive(ComponentType, Lift)]
#[component(record)]
pub(crate) struct Manifest {
    pub name: String,
    pub version: String,
    pub summary: String,
    pub settings: Vec<Setting>,
}

#[derive(ComponentType, Lower)]
#[component(record)]
pub(crate) struct Setup {
    pub settings: String,
    pub input: Vec<Field>,
    pub key: Vec<Field>,
}

#[derive(PartialEq, ComponentType, Lift)]
#[component(record)]
pub(crate) struct Capability {
    pub name: String,
    pub value: String,
}

#[derive(Default, PartialEq, ComponentType, Lift)]
#[component(record)]
pub(crate) struct Description {
    pub reads: Vec<Field>,
    pub writes: Vec<Field>,
    pub capabilities: Vec<Capability>,
    pub state: Option<StateId>,
    #[component(name = "migrates-from")]
    pub migrates_from: Vec<StateId>,
    #[component(name = "migrates-back-to")]
    pub migrates_back_to: Vec<StateId>,
}

#[derive(ComponentType, Lift)]
#[component(record)]
pub(crate) struct SetupError {
    pub setting: Option<String>,
    pub message: String,
}

#[derive(ComponentType, Lift)]
#[component(record)]
pub(crate) struct Transformed {
    pub parents: Vec<u32>,
    pub written: Batch,
    pub rejections: Vec<Rejection>,
}

#[derive(ComponentType, Lift)]
#[component(record)]
pub(crate) struct Assignment {
    pub windows: Windows,
    pub picks: Vec<u32>,
    pub offsets: Vec<u32>,
}

#[derive(Clone, Copy, ComponentType, Lower)]
#[component(record)]
pub(crate) struct PartialsRef<'a> {
    accumulators: BlobsRef<'a>,
    offsets: &'a [u32],
}

impl<'a> From<&'a model::operator::Partials> for PartialsRef<'a> {
    fn from(partials: &'a model::operator::Partials) -> Self {
        Self { accumulators: (&partials.accumulators).into(), offsets: &partials.offsets }
    }
}
