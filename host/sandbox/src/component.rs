//! A compiled operator that is not yet configured.

use std::fs::File;
use std::io::Read;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use mullion_model::operator::{Fault, Kind, Limits, Settings};
use mullion_model::{Diagnostic, Schema};
use serde::Serialize;
use wasmtime::component::{InstancePre, Linker};

use crate::guest::Guest;
use crate::imports::{Host, Log};
use crate::interface::{self, Interfaces};
use crate::limits::Size;
use crate::text::{is_name, plain};
use crate::{Operator, SetupError, wire};

/// The size of the largest component that is loaded.
pub const MAX_COMPONENT_BYTES: usize = 128 << 20;

const MAX_NAME_BYTES: usize = 128;
const MAX_SETTINGS: usize = 256;

/// What is known of an operator before it is configured. Its text is safe to print.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Manifest {
    /// The name that the operator gives itself.
    pub name: String,
    /// Its own version, in any form.
    pub version: String,
    /// What it does.
    pub summary: String,
    /// Every setting that it takes.
    pub settings: Vec<Setting>,
}

/// A setting that an operator takes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Setting {
    /// Its name in a pipeline file.
    pub name: String,
    /// For people to read, such as `duration`.
    #[serde(rename = "type")]
    pub data_type: String,
    /// Whether the operator cannot run without it.
    pub required: bool,
    /// What it means.
    pub summary: String,
}

/// A compiled operator. Cheap to clone.
#[derive(Clone)]
pub struct Component(Arc<Compiled>);

struct Compiled {
    bytes: Arc<[u8]>,
    sha256: String,
    interfaces: Interfaces,
    linked: InstancePre<Host>,
    manifest: Manifest,
}

impl Component {
    pub(crate) fn compile(
        linker: &Linker<Host>,
        bytes: Arc<[u8]>,
        sha256: String,
    ) -> Result<Self, Diagnostic> {
        // The compiler is a large program, and a panic in it must cost only the upload that caused it.
        let compile =
            AssertUnwindSafe(|| wasmtime::component::Component::from_binary(linker.engine(), &bytes));
        let compiled =
            catch_unwind(compile).map_err(|_| Diagnostic::new("this component crashed the compiler"))?;
        let compiled = compiled.map_err(|error| interface::invalid(&error))?;
        let interfaces = Interfaces::of(&compiled)?;
        let linked = linker.instantiate_pre(&compiled).map_err(|error| interface::unlinkable(&error))?;

        let log = Arc::new(Log::new(&sha256[..12]));
        let manifest = Guest::start(&linked, &interfaces, Limits::default(), &log)
            .and_then(|mut guest| check_manifest(guest.about()?))
            .map_err(|fault| Diagnostic::new(format!("this component cannot describe itself: {fault}")))?;
        Ok(Self(Arc::new(Compiled { bytes, sha256, interfaces, linked, manifest })))
    }

    /// The slot of a step that it can fill.
    pub fn kind(&self) -> Kind {
        self.0.interfaces.kind
    }

    /// The SHA-256 of its bytes, in hexadecimal.
    pub fn sha256(&self) -> &str {
        &self.0.sha256
    }

    /// The `.wasm` file that it was loaded from.
    pub fn bytes(&self) -> &Arc<[u8]> {
        &self.0.bytes
    }

    /// The interfaces that it imports.
    pub fn imports(&self) -> Vec<String> {
        self.0.interfaces.imports.iter().map(|name| plain(name)).collect()
    }

    /// What it says of itself.
    pub fn manifest(&self) -> &Manifest {
        &self.0.manifest
    }

    /// Sets it up for a step with these input and key columns.
    pub fn configure(
        &self,
        settings: &Settings,
        input: &Schema,
        key: &Schema,
        limits: Limits,
    ) -> Result<Operator, SetupError> {
        Operator::new(self, settings, input, key, limits)
    }

    pub(crate) fn start(&self, limits: Limits, log: &Arc<Log>) -> Result<Guest, Fault> {
        Guest::start(&self.0.linked, &self.0.interfaces, limits, log)
    }

    pub(crate) fn is_shared(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }
}

impl fmt::Debug for Component {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Component")
            .field("name", &self.manifest().name)
            .field("sha256", &self.sha256())
            .finish()
    }
}

fn check_manifest(manifest: wire::Manifest) -> Result<Manifest, Fault> {
    let wire::Manifest { name, version, summary, settings } = manifest;
    if settings.len() > MAX_SETTINGS {
        return Err(Fault::new(format!("lists more than {MAX_SETTINGS} settings")));
    }
    if !settings.iter().map(|setting| &setting.name).chain([&name]).all(|name| is_name(name, MAX_NAME_BYTES))
    {
        return Err(Fault::new(format!(
            "its name and those of its settings must be 1 to {MAX_NAME_BYTES} bytes of plain text"
        )));
    }
    let setting = |wire::Setting { name, data_type, required, summary }| Setting {
        name,
        data_type: plain(&data_type),
        required,
        summary: plain(&summary),
    };
    let settings = settings.into_iter().map(setting).collect();
    Ok(Manifest { name, version: plain(&version), summary: plain(&summary), settings })
}

/// Reads a `.wasm` file, unless it is larger than [`MAX_COMPONENT_BYTES`].
pub fn read_component(path: &Path) -> Result<Arc<[u8]>, Diagnostic> {
    let unreadable = |error: io::Error| {
        Diagnostic::new(format!("cannot read the operator {}: {error}", plain(&path.to_string_lossy())))
            .help("check the path, or make the file with `mullion build`")
    };
    let file = File::open(path).map_err(unreadable)?;
    check_size(file.metadata().map_err(unreadable)?.len())?;
    // A pipe or a device has no size to go by.
    let mut bytes = Vec::new();
    file.take(MAX_COMPONENT_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    check_size(bytes.len() as u64)?;
    Ok(bytes.into())
}

pub(crate) fn check_size(bytes: u64) -> Result<(), Diagnostic> {
    let limit = MAX_COMPONENT_BYTES as u64;
    if bytes > limit {
        return Err(Diagnostic::new(format!(
            "this file is larger than the {} that a component may be",
            Size(limit)
        ))
        .help("build the operator in release mode, without debug information"));
    }
    Ok(())
}
