//! What reaches the host's log.

use std::fs::{self, File};

use mullion_model::operator::Limits;

use crate::rig::{POISON, exercise, plotting};

/// The log of a guest that floods it from two instances.
fn flooded_by(mischief: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("log");
    let subscriber =
        tracing_subscriber::fmt().with_ansi(false).with_writer(File::create(&path).unwrap()).finish();
    // While there is only one subscriber, tracing lets a thread that has none turn a log line off for all.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    tracing::subscriber::with_default(subscriber, || {
        let operator = plotting(mischief, "add", Limits::default());
        (0..2).for_each(|_| exercise(&mut operator.instance(), "add", POISON).unwrap());
    });
    fs::read_to_string(path).unwrap()
}

#[test]
fn floods_of_logs_and_output_are_cut_escaped_and_rationed() {
    for (mischief, text) in [("flood-log", "\\u{1b}[2J\\nforged xxx"), ("flood-stdout", "\\u{1b}[2Jprinted")]
    {
        let log = flooded_by(mischief);
        let lines: Vec<&str> = log.lines().collect();
        assert_eq!(lines.len(), 101, "{mischief}");
        assert!(lines[..100].iter().all(|line| line.contains(text) && line.contains("test-aggregate")));
        assert!(lines[100].contains("dropping the rest"));
        assert!(lines.iter().all(|line| line.len() < 1200 && !line.contains('\x1b')));
    }
}
