//! An operator's project, with the tools and variables that a developer has.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

use mullion_harness::{Ended, Scratch, in_repository};

pub const KINDS: [&str; 4] = ["aggregate", "transform", "window", "process"];
static BINARY: LazyLock<PathBuf> = LazyLock::new(|| {
    std::env::var_os("MULLION_UNDER_TEST").unwrap_or(env!("CARGO_BIN_EXE_mullion").into()).into()
});

/// The caller's variables, but with this binary and Node on `PATH`. Tools and Cargo's output are kept between runs.
pub static VARIABLES: LazyLock<Vec<(OsString, OsString)>> = LazyLock::new(|| {
    let node = run(Command::new(in_repository("scripts/with-node")).args(["printenv", "PATH"]));
    let (binaries, kept) = (BINARY.parent().unwrap(), mullion_components::target_folder().join("kits"));
    let own: [(&str, OsString); 5] = [
        ("PATH", format!("{}:{}", binaries.display(), node.succeeded().stdout.trim()).into()),
        ("CARGO_TARGET_DIR", kept.join("cargo").into()),
        ("XDG_DATA_HOME", kept.join("data").into()),
        // The harness's, so that a component is compiled once.
        ("XDG_CACHE_HOME", binaries.join("test-cache").into()),
        ("PYTHONDONTWRITEBYTECODE", "1".into()),
    ];
    let is_for_this_build = |name: &str| {
        ["MULLION_", "CARGO_PKG_", "CARGO_MANIFEST_", "CARGO_RESOLVER_"].iter().any(|it| name.starts_with(it))
    };
    let inherited = std::env::vars_os().filter(|(name, _)| !is_for_this_build(&name.to_string_lossy()));
    inherited.chain(own.map(|(name, value)| (name.into(), value))).collect()
});

/// Runs a shell script. It has no deadline, as a first build may take minutes.
pub fn shell(folder: &Path, script: &str) -> Ended {
    run(Command::new("bash").args(["-euc", script]).current_dir(folder).env_clear().envs(VARIABLES.clone()))
}

fn run(command: &mut Command) -> Ended {
    let output = command.stdin(Stdio::null()).output().unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    Ended { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
}

pub struct Project {
    pub scratch: Scratch,
    pub folder: PathBuf,
    name: String,
    language: &'static str,
}

impl Project {
    /// Rust projects share a target folder, so each needs a name of its own. The folder's has a space in it.
    pub fn new(name: &str, kind: &str, language: &'static str) -> Self {
        let scratch = Scratch::new();
        let parent = scratch.write("my operators/.keep", "").with_file_name("");
        shell(&parent, &format!("mullion new {name} --kind {kind} --lang {language}")).succeeded();
        let folder = parent.join(name);
        date_as_the_binary(&folder.join("mullion"));
        Self { scratch, folder, name: name.to_owned(), language }
    }

    pub fn shell(&self, script: &str) -> Ended {
        shell(&self.folder, script)
    }

    pub fn component(&self) -> String {
        self.folder.join(format!("{}.wasm", self.name)).to_str().unwrap().to_owned()
    }

    pub fn code_file(&self) -> &'static str {
        match self.language {
            "rust" => "src/lib.rs",
            "python" => "app.py",
            _ => "app.js",
        }
    }

    /// Replaces a text in the operator's code, and gives the line on which it began.
    #[track_caller]
    pub fn edit(&self, old: &str, new: &str) -> usize {
        let file = self.folder.join(self.code_file());
        let code = fs::read_to_string(&file).unwrap();
        let (before, after) = code.split_once(old).unwrap_or_else(|| panic!("no {old:?} in:\n{code}"));
        fs::write(file, [before, new, after].concat()).unwrap();
        before.split('\n').count()
    }

    #[track_caller]
    pub fn passes_its_unit_test(&self) {
        let (command, sign) = match self.language {
            "rust" => ("cargo test", "1 passed"),
            "python" => ("python3 -m unittest", "Ran 1 test"),
            _ => ("npm test", "pass 1"),
        };
        let ended = self.shell(command);
        let Ended { stdout, stderr, .. } = ended.succeeded();
        assert!(stdout.contains(sign) || stderr.contains(sign), "{stdout}{stderr}");
        assert!(!stderr.contains("warning"), "{stderr}");
    }

    #[track_caller]
    pub fn build(&self) {
        self.shell("mullion build --install-tools").succeeded();
    }

    /// Takes it through its unit test, `build`, `test` and `run`. The expected rows were worked out from the sample.
    #[track_caller]
    pub fn works(&self, kind: &str) {
        self.passes_its_unit_test();
        self.build();
        let tested = self.shell(&format!("mullion test {}.wasm", self.name));
        assert!(tested.code == Some(0) && tested.stdout.contains(" ns per record"), "{tested:#?}");

        let expected =
            fs::read_to_string(in_repository(format!("tests/kits/expected/{kind}.jsonl"))).unwrap();
        let ran = self.shell("mullion run pipeline.toml");
        let mut rows: Vec<_> = ran.succeeded().stdout.lines().collect();
        rows.sort_unstable();
        assert_eq!(rows, expected.lines().collect::<Vec<_>>());
    }
}

/// Cargo goes by time, and so compiles the SDK again only when the binary that carries it has changed.
fn date_as_the_binary(path: &Path) {
    match fs::read_dir(path) {
        Ok(entries) => entries.for_each(|entry| date_as_the_binary(&entry.unwrap().path())),
        Err(_) => File::open(path)
            .unwrap()
            .set_modified(fs::metadata(&*BINARY).unwrap().modified().unwrap())
            .unwrap(),
    }
}
