//! The records of the process world.

use wasmtime::component::{ComponentType, Lift, Lower};

use super::{Batch, BatchRef, Blobs, BlobsRef, Rejection};

#[derive(ComponentType, Lower)]
#[component(record)]
pub(crate) struct Entries {
    pub names: Blobs,
    pub values: Blobs,
}

#[derive(ComponentType, Lower)]
#[component(record)]
pub(crate) struct KeysRef<'a> {
    pub columns: BatchRef<'a>,
    pub values: BlobsRef<'a>,
}

#[derive(Default, ComponentType, Lift)]
#[component(record)]
pub(crate) struct TimerChanges {
    pub parents: Vec<u32>,
    pub clocks: Vec<u8>,
    pub times: Vec<i64>,
    pub sets: Vec<u8>,
}

#[derive(ComponentType, Lift)]
#[component(record)]
pub(crate) struct Effects {
    pub values: Blobs,
    pub parents: Vec<u32>,
    pub written: Batch,
    pub timers: TimerChanges,
}

#[derive(ComponentType, Lift)]
#[component(record)]
pub(crate) struct Processed {
    pub effects: Effects,
    pub handled: Vec<u32>,
    pub rejections: Vec<Rejection>,
    pub late: Vec<u32>,
}

#[derive(ComponentType, Lift, Lower)]
#[component(record)]
pub(crate) struct States {
    pub values: Blobs,
    pub offsets: Vec<u32>,
    #[component(name = "entry-names")]
    pub entry_names: Blobs,
    #[component(name = "entry-values")]
    pub entry_values: Blobs,
}
