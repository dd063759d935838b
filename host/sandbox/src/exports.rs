//! An instance's functions, type-checked once.

use mullion_model::operator::Kind;
use wasmtime::component::{self, ComponentNamedList, Lift, Lower, TypedFunc};
use wasmtime::error::Context;
use wasmtime::{Result, Store, bail};

use crate::imports::Host;
use crate::interface::Interfaces;
use crate::wire::process::{Effects, KeysRef, Processed, States};
use crate::wire::{
    Assignment, Batch, BatchRef, Blobs, BlobsRef, Description, Manifest, PartialsRef, Rejection, Setup,
    SetupError, StateId, Transformed, Windows, WindowsRef,
};

/// It is covariant in its arguments, so one that is declared with `'static` borrows takes any.
type Function<Arguments, Reply> = TypedFunc<Arguments, (Reply,)>;
type Rows = &'static BatchRef<'static>;
type Times = &'static [i64];
type Targets = &'static [u32];
type Keys = &'static KeysRef<'static>;
type Offsets = &'static [u32];
type Clocks = &'static [u8];
type Accumulators = BlobsRef<'static>;
type OrRejections<T> = Result<T, Vec<Rejection>>;
type OrError<T> = Result<T, String>;
pub(crate) type Migration = Function<(&'static StateId, &'static States), OrError<States>>;

pub(crate) struct Exports {
    pub about: Function<(), Manifest>,
    pub configure: Function<(&'static Setup,), Result<Description, SetupError>>,
    calls: Calls,
}

enum Calls {
    Transform(Transform),
    Window(Window),
    Aggregate(Aggregate),
    Process(Process),
}

pub(crate) struct Transform {
    pub apply: Function<(Rows, Times), Transformed>,
}

pub(crate) struct Window {
    pub assign: Function<(Rows, Times), OrRejections<Assignment>>,
    pub windows_of_slice: Function<(i64, i64), Windows>,
    pub columns: Function<(WindowsRef<'static>,), OrError<Batch>>,
}

pub(crate) struct Aggregate {
    pub add: Function<(Rows, Times, Targets, Accumulators), OrRejections<Blobs>>,
    pub merge: Function<(PartialsRef<'static>,), OrError<Blobs>>,
    pub finish: Function<(PartialsRef<'static>, Rows, WindowsRef<'static>), OrError<Batch>>,
    pub migrate: Function<(&'static StateId, Accumulators), OrError<Blobs>>,
    pub migrate_back: Function<(&'static StateId, Accumulators), OrError<Blobs>>,
}

pub(crate) struct Process {
    pub on_rows: Function<(Keys, Offsets, Rows, Times, Times, i64), Processed>,
    pub on_timers: Function<(Keys, Clocks, Times, Times, i64), OrError<Effects>>,
    pub migrate: Migration,
    pub migrate_back: Migration,
}

impl Exports {
    pub fn find(store: &mut Store<Host>, instance: component::Instance, names: &Interfaces) -> Result<Self> {
        let mut operator = Exported { store, instance, interface: &names.operator };
        let (about, configure) = (operator.get("about")?, operator.get("configure")?);
        let mut calls = Exported { interface: &names.calls, ..operator };
        let calls = match names.kind {
            Kind::Transform => Calls::Transform(Transform { apply: calls.get("apply")? }),
            Kind::Window => Calls::Window(Window {
                assign: calls.get("assign")?,
                windows_of_slice: calls.get("windows-of-slice")?,
                columns: calls.get("columns")?,
            }),
            Kind::Aggregate => Calls::Aggregate(Aggregate {
                add: calls.get("add")?,
                merge: calls.get("merge")?,
                finish: calls.get("finish")?,
                migrate: calls.get("migrate")?,
                migrate_back: calls.get("migrate-back")?,
            }),
            Kind::Process => Calls::Process(Process {
                on_rows: calls.get("on-rows")?,
                on_timers: calls.get("on-timers")?,
                migrate: calls.get("migrate")?,
                migrate_back: calls.get("migrate-back")?,
            }),
        };
        Ok(Self { about, configure, calls })
    }

    pub fn transform(&self) -> Result<&Transform> {
        let Calls::Transform(calls) = &self.calls else { bail!("is not a transform") };
        Ok(calls)
    }

    pub fn window(&self) -> Result<&Window> {
        let Calls::Window(calls) = &self.calls else { bail!("is not a window operator") };
        Ok(calls)
    }

    pub fn aggregate(&self) -> Result<&Aggregate> {
        let Calls::Aggregate(calls) = &self.calls else { bail!("is not an aggregate") };
        Ok(calls)
    }

    pub fn process(&self) -> Result<&Process> {
        let Calls::Process(calls) = &self.calls else { bail!("is not a process operator") };
        Ok(calls)
    }
}

/// One interface of an instance.
struct Exported<'a> {
    store: &'a mut Store<Host>,
    instance: component::Instance,
    interface: &'a str,
}

impl Exported<'_> {
    fn get<Arguments, Reply>(&mut self, name: &str) -> Result<TypedFunc<Arguments, Reply>>
    where
        Arguments: ComponentNamedList + Lower,
        Reply: ComponentNamedList + Lift,
    {
        let interface = self.instance.get_export_index(&mut *self.store, None, self.interface);
        let index = self.instance.get_export_index(&mut *self.store, interface.as_ref(), name);
        let index = index.with_context(|| format!("lacks the function `{name}`"))?;
        let function = self.instance.get_typed_func(&mut *self.store, index);
        function.with_context(|| format!("has a function `{name}` of the wrong type"))
    }
}
