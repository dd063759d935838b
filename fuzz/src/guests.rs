//! What guests answer. The sandbox keeps the types of its replies to itself, so it holds the checks too.

use mullion_sandbox::fuzzing::{check_description, check_reply};

pub fn description(input: &[u8]) {
    check_description(input);
}

pub fn reply(input: &[u8]) {
    if let Err(fault) = check_reply(input) {
        assert!(!fault.reason.is_empty() && !fault.reason.contains(char::is_control), "{fault:?}");
    }
}
