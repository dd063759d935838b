//! Tells an operator from any other file, and says what the other file is.

use mullion_model::Diagnostic;
use mullion_model::operator::Kind;
use wasmtime::Engine;
use wasmtime::component::Component;

use crate::text::plain;

const PACKAGE: &str = "mullion:operator/";
/// The releases of the interface that this host links, less their patch numbers.
const RELEASE: &str = "1.0.";
const WORLDS: [(&str, Kind); 4] = [
    ("transform-calls", Kind::Transform),
    ("window-calls", Kind::Window),
    ("aggregate-calls", Kind::Aggregate),
    ("process-calls", Kind::Process),
];

/// What a component exports and imports, by its own names, which hold the version that it was built for.
pub(crate) struct Interfaces {
    pub kind: Kind,
    pub operator: String,
    pub calls: String,
    pub imports: Vec<String>,
}

impl Interfaces {
    pub fn of(component: &Component) -> Result<Self, Diagnostic> {
        let (types, engine) = (component.component_type(), component.engine());
        let imports: Vec<&str> = types.imports(engine).map(|(name, _)| name).collect();
        let exports: Vec<&str> = types.exports(engine).map(|(name, _)| name).collect();
        exports.iter().chain(&imports).try_for_each(|name| check_version(name))?;

        let export = |wanted| exports.iter().find(|name| ours(name).is_some_and(|(own, _)| own == wanted));
        let worlds: Vec<_> =
            WORLDS.iter().filter_map(|&(calls, kind)| Some((export(calls)?, kind))).collect();
        let (Some(operator), [(calls, kind)]) = (export("operator"), &worlds[..]) else {
            let exports = if exports.is_empty() { "nothing".to_owned() } else { plain(&exports.join(", ")) };
            return Err(Diagnostic::new(format!("this component is not an operator: it exports {exports}"))
                .help("build it for exactly one of the worlds of mullion:operator@1.0.0"));
        };
        let imports = imports.into_iter().map(str::to_owned).collect();
        Ok(Self { kind: *kind, operator: operator.to_string(), calls: calls.to_string(), imports })
    }
}

/// The interface and version in a name from our package.
fn ours(name: &str) -> Option<(&str, &str)> {
    let name = name.strip_prefix(PACKAGE)?;
    Some(name.split_once('@').unwrap_or((name, "none")))
}

/// Wasmtime alone would link any 1.x, even one whose promises this host does not keep.
fn check_version(name: &str) -> Result<(), Diagnostic> {
    let Some((_, version)) = ours(name) else { return Ok(()) };
    if version.strip_prefix(RELEASE).is_some_and(|patch| patch.parse::<u64>().is_ok()) {
        return Ok(());
    }
    let version = plain(version);
    Err(Diagnostic::new(format!(
        "this component was built for version {version} of the operator interface, and this Mullion has {RELEASE}x"
    ))
    .help("upgrade Mullion, or build the operator with this release's SDK"))
}

/// Refuses what does not begin as a component does.
pub(crate) fn check_header(bytes: &[u8]) -> Result<(), Diagnostic> {
    let (what, help) = match bytes {
        [0, b'a', b's', b'm', _, _, 1, 0, ..] => return Ok(()),
        [0, b'a', b's', b'm', _, _, 0, 0, ..] => (
            "a core WebAssembly module",
            "wrap it as a component, for example with `wasm-tools component new`",
        ),
        [] => ("an empty file", "build or copy the operator again"),
        _ if bytes.len() < 8 && bytes.iter().zip(b"\0asm").all(|(found, magic)| found == magic) => {
            ("a truncated file", "build or copy the operator again")
        }
        _ if bytes.starts_with(b"\x7fELF") || Engine::detect_precompiled(bytes).is_some() => (
            "precompiled machine code",
            "no sandbox could contain it; use the .wasm file that it was made from",
        ),
        _ if !bytes.contains(&0) && str::from_utf8(bytes).is_ok() => ("text", "use the compiled .wasm file"),
        _ => ("a file of some other format", "use the compiled .wasm file"),
    };
    Err(Diagnostic::new(format!("this is {what}, not a WebAssembly component")).help(help))
}

/// Explains why a component did not compile.
pub(crate) fn invalid(error: &wasmtime::Error) -> Diagnostic {
    let cause = plain(&error.root_cause().to_string());
    if cause.contains("unexpected end")
        || (cause.starts_with("section range") && cause.contains("out of bounds"))
    {
        Diagnostic::new(format!("this component is truncated: {cause}"))
            .help("build or copy the operator again")
    } else {
        Diagnostic::new(format!("this is not a valid WebAssembly component: {cause}"))
    }
}

/// Explains why a component did not link.
pub(crate) fn unlinkable(error: &wasmtime::Error) -> Diagnostic {
    let cause = plain(&format!("{error:#}"));
    Diagnostic::new(format!("this component imports what Mullion does not offer: {cause}")).help(
        "an operator may import only mullion:operator/host, state-map and the basic interfaces of WASI 0.2",
    )
}
