//! The generated bindings of `wit/operator.wit`.
//!
//! Its worlds all export `operator`, whose macros one crate can hold only once. So each world is generated
//! in two halves, `base` and the calls of its kind, which join again when a module becomes a component.

#![allow(missing_docs, unsafe_code, reason = "generated code")]

pub(crate) use self::base::exports::mullion::operator::operator;
pub(crate) use self::base::mullion::operator::types;

pub mod base {
    wit_bindgen::generate!({
        path: "../wit",
        inline: "package mullion:sdk-base;
            world base { import mullion:operator/host@1.0.0; export mullion:operator/operator@1.0.0; }",
        world: "mullion:sdk-base/base",
        generate_all,
        additional_derives: [PartialEq],
        pub_export_macro: true,
    });
}

pub mod transform {
    wit_bindgen::generate!({
        path: "../wit",
        inline: "package mullion:sdk-transform;
            world transform { export mullion:operator/transform-calls@1.0.0; }",
        world: "mullion:sdk-transform/transform",
        generate_all,
        with: { "mullion:operator/types@1.0.0": crate::bindings::base::mullion::operator::types },
        pub_export_macro: true,
    });
}

pub mod window {
    wit_bindgen::generate!({
        path: "../wit",
        inline: "package mullion:sdk-window;
            world window { export mullion:operator/window-calls@1.0.0; }",
        world: "mullion:sdk-window/window",
        generate_all,
        with: { "mullion:operator/types@1.0.0": crate::bindings::base::mullion::operator::types },
        pub_export_macro: true,
    });
}

pub mod aggregate {
    wit_bindgen::generate!({
        path: "../wit",
        inline: "package mullion:sdk-aggregate;
            world aggregate { export mullion:operator/aggregate-calls@1.0.0; }",
        world: "mullion:sdk-aggregate/aggregate",
        generate_all,
        with: { "mullion:operator/types@1.0.0": crate::bindings::base::mullion::operator::types },
        pub_export_macro: true,
    });
}

pub mod process {
    wit_bindgen::generate!({
        path: "../wit",
        inline: "package mullion:sdk-process;
            world process { import mullion:operator/state-map@1.0.0; export mullion:operator/process-calls@1.0.0; }",
        world: "mullion:sdk-process/process",
        generate_all,
        with: { "mullion:operator/types@1.0.0": crate::bindings::base::mullion::operator::types },
        pub_export_macro: true,
    });
}

pub(crate) use self::aggregate::exports::mullion::operator::aggregate_calls;
pub(crate) use self::process::exports::mullion::operator::process_calls;
pub(crate) use self::transform::exports::mullion::operator::transform_calls;
pub(crate) use self::window::exports::mullion::operator::window_calls;
