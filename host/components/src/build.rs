//! Compiles guest crates to core modules, and wraps those as components.

use std::env::consts::EXE_SUFFIX;
use std::path::{Path, PathBuf};
use std::process::{self, Command};
use std::{env, fs, io};

use anyhow::{Context, Result, ensure};
use wit_component::ComponentEncoder;

const TARGET: &str = "wasm32-unknown-unknown";
const PROFILE: &str = "guest";
pub(crate) const TARGET_FEATURES: &str = "-Ctarget-feature=+simd128,+bulk-memory";

/// Settings of the build that runs this one, which are not meant for guests.
const HOST_SETTINGS: [&str; 4] =
    ["CARGO_INCREMENTAL", "CARGO_RESOLVER_FEATURE_UNIFICATION", "CLIPPY_ARGS", "RUSTC_WORKSPACE_WRAPPER"];

/// A Rust toolchain that can compile the guests of a workspace.
pub struct Builder {
    rustc: PathBuf,
    workspace: PathBuf,
    target_folder: PathBuf,
    is_project: bool,
}

impl Builder {
    /// Uses the first `rustc` on `PATH` that has the WebAssembly target.
    pub fn new(workspace: &Path, target_folder: &Path) -> Result<Self> {
        let path = env::var_os("PATH").unwrap_or_default();
        let mut compilers = env::split_paths(&path).map(|folder| folder.join(format!("rustc{EXE_SUFFIX}")));
        let rustc = compilers.find(|rustc| has_target(rustc)).with_context(|| {
            format!(
                "operators must be compiled, but no rustc on PATH has the target {TARGET}\n  \
                 help: run `rustup target add {TARGET}`, or scripts/wasm-toolchain on Debian"
            )
        })?;
        Ok(Self {
            rustc,
            workspace: workspace.to_owned(),
            target_folder: target_folder.to_owned(),
            is_project: false,
        })
    }

    /// For a user's project. Cargo says what it is doing, and projects that share a target folder share what is in it.
    pub fn for_project(self) -> Self {
        Self { is_project: true, ..self }
    }

    /// The component of each package. The compiler's messages go to stderr.
    pub fn build(&self, packages: &[String]) -> Result<Vec<Vec<u8>>> {
        if packages.is_empty() {
            return Ok(Vec::new());
        }
        let sibling = self.rustc.with_file_name(format!("cargo{EXE_SUFFIX}"));
        let mut cargo = Command::new(if sibling.exists() { sibling } else { "cargo".into() });
        cargo
            .current_dir(&self.workspace)
            .args(["build", "--profile", PROFILE, "--target", TARGET, "--target-dir"])
            .arg(&self.target_folder)
            // For a crate that does not define the profile.
            .args(["--config", &format!("profile.{PROFILE}.inherits=\"release\"")])
            .args((!self.is_project).then_some("--quiet"))
            .args(packages.iter().flat_map(|package| ["--package", package]))
            .env("RUSTC", &self.rustc)
            .env("CARGO_ENCODED_RUSTFLAGS", self.flags().join("\x1f"))
            .stdout(io::stderr());
        for name in HOST_SETTINGS {
            cargo.env_remove(name);
        }
        let status = cargo.status().context("cannot run cargo")?;
        ensure!(status.success(), "cannot compile {}", packages.join(", "));
        packages.iter().map(|package| self.wrap(package)).collect()
    }

    /// Panic messages hold the paths of sources, so whatever is particular to a machine is mapped away.
    fn flags(&self) -> Vec<String> {
        let mut prefixes = Vec::from_iter((!self.is_project).then(|| (self.workspace.clone(), ".")));
        let cargo_home = env::var_os("CARGO_HOME").map(PathBuf::from);
        if let Some(home) = cargo_home.or_else(|| Some(env::home_dir()?.join(".cargo"))) {
            let registries = entries(&home.join("registry/src"));
            // The last prefix that matches wins, and the workspace may be a checkout in Cargo's home.
            prefixes.insert(0, (home, "cargo"));
            prefixes.extend(registries.into_iter().map(|registry| (registry, "crates")));
        }
        let sysroot = print(&self.rustc, "sysroot");
        prefixes.extend(sysroot.map(|sysroot| (sysroot.join("lib/rustlib/src/rust"), "rust")));
        let remaps = prefixes.iter().map(|(from, to)| format!("--remap-path-prefix={}={to}", from.display()));
        remaps.chain([TARGET_FEATURES.to_owned()]).collect()
    }

    fn wrap(&self, package: &str) -> Result<Vec<u8>> {
        let file = self.target_folder.join(TARGET).join(PROFILE).join(package.replace('-', "_") + ".wasm");
        let module = fs::read(&file)
            .with_context(|| format!("{package} built no {}; is its crate type `cdylib`?", file.display()))?;
        let component = ComponentEncoder::default().validate(true).module(&module).and_then(|it| it.encode());
        component.with_context(|| format!("cannot make a component of {package}"))
    }
}

/// Writes a file so that a reader sees all of the old one or all of the new.
pub fn write_atomically(path: &Path, bytes: &[u8]) -> Result<()> {
    let draft = path.with_extension(format!("{}.tmp", process::id()));
    let write = || {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        fs::write(&draft, bytes)?;
        fs::rename(&draft, path)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// What a folder holds, in order; nothing if it cannot be read.
pub(crate) fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> =
        fs::read_dir(folder).into_iter().flatten().flatten().map(|it| it.path()).collect();
    paths.sort();
    paths
}

fn has_target(rustc: &Path) -> bool {
    let is_std =
        |file: &PathBuf| file.file_name().is_some_and(|name| name.to_string_lossy().starts_with("libstd-"));
    print(rustc, "target-libdir").is_some_and(|folder| entries(&folder).iter().any(is_std))
}

fn print(rustc: &Path, what: &str) -> Option<PathBuf> {
    let output = Command::new(rustc).args(["--print", what, "--target", TARGET]).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().into())
}
