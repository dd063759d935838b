//! Replays the seeds, and every input that has ever failed.

use std::path::{Path, PathBuf};
use std::{fs, panic};

use mullion_fuzz::TARGETS;

fn entries(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap_or_else(|error| panic!("{}: {error}", folder.display()));
    entries.flatten().map(|entry| entry.path()).collect()
}

#[test]
fn every_kept_case_passes_its_target() {
    let (root, mut failed) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("cases"), Vec::new());
    assert_eq!(entries(&root).len(), TARGETS.len(), "each folder of cases belongs to a target");
    for &(name, target) in TARGETS {
        for case in entries(&root.join(name)) {
            let input = fs::read(&case).unwrap();
            if panic::catch_unwind(|| target(&input)).is_err() {
                failed.push(case);
            }
        }
    }
    assert!(failed.is_empty(), "{failed:#?}");
}
