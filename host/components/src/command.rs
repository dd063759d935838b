//! The program behind `scripts/components`.

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use mullion_components::{Builder, Prebuilt, target_folder, workspace, write_atomically};

const USAGE: &str = "\
usage: scripts/components refresh               rebuild operators/prebuilt
       scripts/components check                 fail if operators/prebuilt is stale
       scripts/components build PACKAGE FILE    build a guest crate of this workspace as a component";

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["refresh"] => builder().and_then(|builder| Prebuilt::of(workspace()).refresh(&builder)),
        ["check"] => check(),
        ["build", package, file] => build(package, Path::new(file)),
        ["-h" | "--help"] => {
            println!("{USAGE}");
            Ok(())
        }
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    outcome
        .inspect_err(|error| eprintln!("error: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn builder() -> Result<Builder> {
    Builder::new(workspace(), &target_folder())
}

fn check() -> Result<()> {
    ensure!(
        Prebuilt::of(workspace()).is_fresh()?,
        "operators/prebuilt does not match its sources\n  \
         help: run `scripts/components refresh` and commit the result"
    );
    Ok(())
}

fn build(package: &str, file: &Path) -> Result<()> {
    write_atomically(file, &builder()?.build(&[package.to_owned()])?.concat())
}
