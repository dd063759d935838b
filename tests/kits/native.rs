//! The Rust templates in full, and what can be tried of the others with no component.

use mullion_harness::in_repository;

use crate::project::{KINDS, Project, shell};

/// The aggregate is among the twins.
#[test]
fn every_rust_template_works() {
    for kind in &KINDS[1..] {
        Project::new(&format!("my-{kind}"), kind, "rust").works(kind);
    }
}

#[test]
fn every_python_and_javascript_template_passes_its_unit_test() {
    for language in ["python", "js"] {
        KINDS.iter().for_each(|kind| Project::new("mine", kind, language).passes_its_unit_test());
    }
}

#[test]
fn the_python_kit_passes_its_unit_tests() {
    let ended = shell(&in_repository("guest-sdk/python"), "python3 -m unittest discover -s tests");
    assert!(!ended.succeeded().stderr.contains("Ran 0 tests"));
}

#[test]
fn the_javascript_kit_passes_its_unit_tests() {
    let ended = shell(&in_repository("guest-sdk/js"), "node --test tests/*.test.js");
    assert_eq!(ended.code, Some(0), "{}", ended.stdout);
}

#[test]
fn a_project_names_no_path_outside_itself() {
    let checkout = in_repository("");
    for language in ["rust", "python", "js"] {
        let project = Project::new("mine", "aggregate", language);
        let search = format!("grep -rlF -e '{}' -e '{{{{name' -e 'workspace = true' .", checkout.display());
        let found = project.shell(&search);
        assert_eq!((found.code, found.stdout.as_str()), (Some(1), ""));
    }
}
