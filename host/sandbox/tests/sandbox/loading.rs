//! Files that are not operators, and operators that no compiler would make.

use std::fs::{self, File};
use std::time::{Duration, Instant};

use mullion_model::Diagnostic;
use mullion_model::operator::{Limits, TransformCalls};
use mullion_sandbox::{Component, MAX_COMPONENT_BYTES, Sandbox, built_in, read_component};
use serde_json::json;
use wit_component::{ComponentEncoder, StringEncoding, embed_component_metadata};

use crate::rig::{Input, SANDBOX, configure};

const WIT: &str = include_str!("../../../../wit/operator.wit");

/// A transform named `x`, in WebAssembly text. Memory that is all zeros reads as an empty reply.
struct Handmade {
    wit: String,
    version: &'static str,
    items: &'static str,
    about: &'static str,
    apply: &'static str,
}

impl Default for Handmade {
    fn default() -> Self {
        Self { wit: WIT.to_owned(), version: "1.0.0", items: "", about: "", apply: "" }
    }
}

impl Handmade {
    fn bytes(&self) -> Vec<u8> {
        let Self { wit, version, items, about, apply } = self;
        let text = format!(
            r#"(module
                (import "mullion:operator/host@{version}" "count" (func $count (param i32 i32 i64)))
                {items}
                (memory (export "memory") 32)
                (data (i32.const 0) "\40\00\00\00\01\00\00\00")
                (data (i32.const 64) "x")
                (func (export "cabi_realloc") (param i32 i32 i32 i32) (result i32) (i32.const 4096))
                (func (export "mullion:operator/operator@{version}#about") (result i32) {about} (i32.const 0))
                (func (export "mullion:operator/operator@{version}#configure")
                    (param i32 i32 i32 i32 i32 i32) (result i32) (i32.const 256))
                (func (export "mullion:operator/transform-calls@{version}#apply")
                    (param i32 i32 i32 i32 i32) (result i32) (local $at i32) {apply} (i32.const 512)))"#
        );
        let mut module = wat::parse_str(text).unwrap();
        let mut resolve = wit_parser::Resolve::new();
        let package =
            resolve.push_str("operator.wit", &wit.replace("@1.0.0", &format!("@{version}"))).unwrap();
        let world = resolve.select_world(&[package], Some("transform")).unwrap();
        embed_component_metadata(&mut module, &resolve, world, StringEncoding::UTF8).unwrap();
        ComponentEncoder::default().module(&module).unwrap().encode().unwrap()
    }

    fn load(&self) -> Result<Component, Diagnostic> {
        SANDBOX.load(self.bytes().into())
    }

    fn fault(&self, limits: Limits) -> String {
        let operator = configure(&self.load().unwrap(), json!({}), limits).unwrap();
        operator.instance().apply(Input::new(&[1.0]).selection()).unwrap_err().reason
    }
}

#[track_caller]
fn assert_refused(bytes: &[u8], part: &str) {
    let message = SANDBOX.load(bytes.into()).unwrap_err().message;
    assert!(message.contains(part), "{message}");
}

#[test]
fn a_file_that_is_no_component_is_told_what_it_is() {
    assert_refused(&wat::parse_str("(module)").unwrap(), "a core WebAssembly module");
    assert_refused(b"(component)", "this is text");
    assert_refused(b"", "an empty file");
    assert_refused(b"\x89PNG\r\n\x1a\n\0", "some other format");
    let precompiled = wasmtime::Engine::default().precompile_component(&Handmade::default().bytes()).unwrap();
    assert_refused(&precompiled, "precompiled machine code");
}

#[test]
fn a_truncated_file_is_refused_wherever_it_was_cut() {
    let whole = built_in("tumbling").unwrap();
    for length in [3, 7, 9, 1000, whole.len() / 2, whole.len() - 1] {
        assert_refused(&whole[..length], "truncated");
    }
}

#[test]
fn a_file_past_the_size_limit_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("large.wasm");
    assert!(read_component(&path).unwrap_err().message.contains("large.wasm"));
    File::create(&path).unwrap().set_len(MAX_COMPONENT_BYTES as u64 + 1).unwrap();
    assert!(read_component(&path).unwrap_err().message.contains("128 MiB"));
    assert_refused(&vec![0; MAX_COMPONENT_BYTES + 1], "128 MiB");
}

#[test]
fn a_component_that_is_no_operator_is_refused() {
    assert_refused(&wat::parse_str("(component)").unwrap(), "not an operator: it exports nothing");
    let wit = WIT.replace("parents: list<u32>", "parents: list<u64>");
    assert_refused(&Handmade { wit, ..Default::default() }.bytes(), "`apply` of the wrong type");
}

#[test]
fn any_patch_of_the_interface_links_and_no_later_version_does() {
    assert_eq!(Handmade { version: "1.0.7", ..Default::default() }.load().unwrap().manifest().name, "x");
    for version in ["1.1.0", "2.0.0"] {
        assert_refused(&Handmade { version, ..Default::default() }.bytes(), &format!("version {version} of"));
    }
}

#[test]
fn an_import_that_is_not_offered_is_named() {
    let wit = WIT.replace("world transform {", "world transform { import launch: func();");
    let items = r#"(import "$root" "launch" (func))"#;
    let bytes = Handmade { wit, items, ..Default::default() }.bytes();
    assert_refused(&bytes, "does not offer");
    assert_refused(&bytes, "`launch`");
}

#[test]
fn about_and_start_up_are_under_limits_too() {
    assert_refused(
        &Handmade { about: "(loop br 0)", ..Default::default() }.bytes(),
        "ran past its 2 s limit",
    );
    for (items, reason) in [
        ("(func $start unreachable) (start $start)", "trapped"),
        ("(memory 2100) (memory 2100)", "asked for more than its 256 MiB"),
        ("(memory 1) (memory 1) (memory 1) (memory 1)", "memory count"),
        ("(table 600000 funcref) (table 600000 funcref)", "table elements"),
    ] {
        assert_refused(&Handmade { items, ..Default::default() }.bytes(), reason);
    }
}

#[test]
fn a_guest_may_grow_to_its_memory_limit_and_no_further() {
    // It starts with 32 pages of 64 KiB, and 4,096 are 256 MiB.
    let about = "(if (i32.lt_s (memory.grow (i32.const 4064)) (i32.const 0)) (then unreachable))";
    Handmade { about, ..Default::default() }.load().unwrap();
    let about = "(drop (memory.grow (i32.const 4065)))";
    assert_refused(&Handmade { about, ..Default::default() }.bytes(), "asked for more than its 256 MiB");
}

#[test]
fn lists_that_share_their_bytes_do_not_multiply_a_reply() {
    // 1,000 rejections at 8192, whose reasons are all the same MiB.
    let apply = "(loop
            (i32.store offset=8196 (local.get $at) (i32.const 0x100000))
            (i32.store offset=8200 (local.get $at) (i32.const 0x100000))
            (br_if 0 (i32.lt_u (local.tee $at (i32.add (local.get $at) (i32.const 12))) (i32.const 12000))))
        (i32.store (i32.const 532) (i32.const 8192))
        (i32.store (i32.const 536) (i32.const 1000))";
    let limits = Limits { memory: 4 << 20, ..Limits::default() };
    assert_eq!(
        Handmade { apply, ..Default::default() }.fault(limits),
        "handed the host more data than it may"
    );
}

#[test]
fn a_reply_that_points_outside_memory_is_a_fault() {
    let apply = "(i64.store (i32.const 512) (i64.const 0x7fffffff_fffffff0))";
    assert!(Handmade { apply, ..Default::default() }.fault(Limits::default()).contains("out of bounds"));
}

#[test]
fn a_guest_that_spends_its_time_in_the_host_is_stopped_too() {
    let apply = "(loop (call $count (i32.const 0x100000) (i32.const 0x100000) (i64.const 1)) (br 0))";
    let limits = Limits { call: Duration::from_millis(50), ..Limits::default() };
    assert_eq!(Handmade { apply, ..Default::default() }.fault(limits), "ran past its 50 ms limit");
}

#[test]
fn a_nan_has_the_same_bits_on_every_machine() {
    let apply = "(call $count (i32.const 64) (i32.const 1)
        (i64.reinterpret_f64 (f64.div (f64.load (i32.const 128)) (f64.load (i32.const 136)))))";
    let component = Handmade { apply, ..Default::default() }.load().unwrap();
    let operator = configure(&component, json!({}), Limits::default()).unwrap();
    operator.instance().apply(Input::new(&[1.0]).selection()).unwrap();
    assert_eq!(operator.counters()["x"], 0x7ff8 << 48);
}

#[test]
fn deadlines_outlive_the_sandbox() {
    let bytes = Handmade { apply: "(loop br 0)", ..Default::default() }.bytes();
    let component = Sandbox::new(None).unwrap().load(bytes.into()).unwrap();
    let limits = Limits { call: Duration::from_millis(100), ..Limits::default() };
    let mut instance = configure(&component, json!({}), limits).unwrap().instance();
    assert!(instance.apply(Input::new(&[1.0]).selection()).unwrap_err().timed_out);
}

#[test]
fn the_compile_cache_is_filled_and_one_that_cannot_be_written_is_no_error() {
    let folder = tempfile::tempdir().unwrap();
    let (cache, file) = (folder.path().join("cache"), folder.path().join("file"));
    fs::write(&file, "").unwrap();
    for cache in [&cache, &cache, &file.join("cache")] {
        let component = Sandbox::new(Some(cache)).unwrap().load(Handmade::default().bytes().into()).unwrap();
        assert_eq!(component.manifest().name, "x");
    }
    assert!(fs::read_dir(cache.join("modules")).unwrap().next().is_some());
}

#[test]
fn a_much_used_entry_of_the_compile_cache_is_not_compressed_again() {
    let folder = tempfile::tempdir().unwrap();
    let load_two = || {
        let sandbox = Sandbox::new(Some(folder.path())).unwrap();
        for name in ["tumbling", "sliding"] {
            sandbox.load(built_in(name).unwrap().into()).unwrap();
        }
    };
    let await_stats = |wanted: &str| {
        let started = Instant::now();
        loop {
            let version = fs::read_dir(folder.path().join("modules")).unwrap().next().unwrap().unwrap();
            let files = fs::read_dir(version.path()).unwrap().map(|entry| entry.unwrap().path());
            let mut stats = Vec::from_iter(files.filter(|path| path.extension() == Some("stats".as_ref())));
            stats.retain(|path| fs::read_to_string(path).unwrap().contains(wanted));
            if stats.len() == 2 {
                return stats;
            }
            assert!(started.elapsed().as_secs() < 120, "no two entries have {wanted}");
            std::thread::sleep(Duration::from_millis(10));
        }
    };
    load_two();
    for path in await_stats("usages = 1") {
        fs::write(path, "usages = 5000\noptimized-compression = 3\n").unwrap();
    }
    load_two();
    // One thread tends the entries in turn, so it is done with the first once it has counted the second.
    for path in await_stats("usages = 5001") {
        assert!(fs::read_to_string(path).unwrap().contains("optimized-compression = 3"));
    }
}
