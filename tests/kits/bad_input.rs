//! Wrong names, folders, manifests and code, and machines that lack a tool.

use std::fs;

use mullion_harness::Scratch;

use crate::project::Project;

#[test]
fn new_refuses_a_name_that_cannot_be_a_package() {
    let (scratch, long) = (Scratch::new(), "a".repeat(65));
    for name in [
        "",
        "9lives",
        "Upper",
        "a b",
        "a/b",
        "../up",
        ".",
        "a-",
        "a--b",
        "é",
        "a\"b",
        &long,
        "test",
        "fn",
        "mullion-sdk",
    ] {
        scratch.mullion(["new", name]).run().exited(2, &["cannot be a package's name", "help:"]);
    }
    scratch.mullion(["new", "node_modules", "--lang", "js"]).run().exited(2, &["reserves it"]);
    assert_eq!(fs::read_dir(scratch.path("")).unwrap().count(), 0);
}

#[test]
fn new_never_overwrites() {
    let scratch = Scratch::new();
    scratch.write("folder/pipeline.toml", "mine");
    scratch.write("file", "mine");
    for name in ["folder", "file"] {
        scratch.mullion(["new", name]).run().exited(2, &["already exists"]);
    }
    assert_eq!([scratch.read("folder/pipeline.toml"), scratch.read("file")], ["mine"; 2]);
}

#[test]
fn build_says_what_is_wrong_with_a_folder_or_its_manifest() {
    let scratch = Scratch::new();
    scratch.mullion(["build", "nowhere"]).run().exited(2, &["nowhere has no Cargo.toml", "mullion new"]);
    for (manifest, text) in [
        ("{", "package.json: EOF"),
        ("[]", "names no package"),
        (r#"{ "name": "a", "mullion": { "kind": "sum" } }"#, "does not say what kind"),
    ] {
        scratch.write("package.json", manifest);
        scratch.mullion(["build"]).run().exited(2, &[text]);
    }
}

#[test]
fn a_missing_tool_comes_with_the_command_that_installs_it() {
    let scratch = Scratch::new();
    let tools = scratch.path(".local/share/mullion/tools").display().to_string();
    for (language, runtime, without_runtime, without_tool) in [
        ("rust", "rustc", "sh.rustup.rs", "rustup target add wasm32-unknown-unknown".to_owned()),
        ("python", "python3", "install python3", format!("{tools}/python/bin/pip install componentize-py==")),
        (
            "js",
            "node",
            "install nodejs",
            format!("npm install --prefix {tools}/js @bytecodealliance/componentize-js@"),
        ),
    ] {
        scratch.mullion(["new", language, "--lang", language]).run().succeeded();
        let build = || scratch.mullion(["build", language]).env("PATH", scratch.path("bin")).run();
        build().exited(1, &[&format!("{runtime} is not installed"), without_runtime]);
        scratch.write(format!("bin/{runtime}"), "");
        build().exited(1, &["--install-tools", &without_tool]);
    }
}

#[test]
fn a_compilers_error_is_shown_as_it_was_written_and_the_last_component_stays() {
    let project = Project::new("broken", "aggregate", "rust");
    let line = project.edit("self.orders += 1;", "self.orders += one;");
    fs::write(project.component(), "the last one").unwrap();
    let place = format!("--> src/lib.rs:{line}:");
    project
        .shell("mullion build")
        .exited(1, &["error[E0425]: cannot find value `one`", &place, "cannot compile broken"]);
    assert_eq!(fs::read(project.component()).unwrap(), b"the last one");
}

#[test]
fn the_sdk_is_replaced_only_on_request_and_a_folder_of_the_users_never() {
    let project = Project::new("mine", "aggregate", "rust");
    // So that each build ends as soon as it has seen to the SDK.
    project.shell("sed -i s/2024/1999/ Cargo.toml").succeeded();
    let restores = |change: &str, flag: &str| {
        let script =
            format!("{change}; mullion build {flag} || grep -qs 'package mullion:operator' mullion/wit/*");
        project.shell(&script).code == Some(0)
    };
    assert!(!restores("rm mullion/wit/*", ""));
    assert!(restores("true", "--update-sdk"));
    assert!(restores("rm -r mullion", ""));

    project.shell("rm -r mullion; mkdir mullion; echo mine > mullion/notes").succeeded();
    project.shell("mullion build --update-sdk").exited(2, &["is not a copy of the SDK"]);
    assert_eq!(project.shell("cat mullion/notes").stdout, "mine\n");
}
