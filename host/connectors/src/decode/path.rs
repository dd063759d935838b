//! The steps of a field's `from`: `a.b` is the key `b` of `a`, and `a[0]` is the first item of `a`.

use mullion_model::pipeline::path_within;

/// Each way to cut off a first key or item, with the rest. `a[0].b` starts with `a`, or with a key `a[0]`.
pub fn first_steps(path: &str) -> impl Iterator<Item = (&str, &str)> {
    let by_dot = path.split_once('.');
    let head = by_dot.map_or(path, |(head, _)| head);
    let mut starts = head.match_indices('[').map(|(at, _)| &path[..at]).filter(|start| !start.is_empty());
    starts.find_map(|start| Some((start, path_within(path, start)?))).into_iter().chain(by_dot)
}

/// The place in a list that a step such as `[2]` names.
pub fn index(step: &str) -> Option<usize> {
    step.strip_prefix('[')?.strip_suffix(']')?.parse().ok()
}

/// The starts of the path to explode at which an outer list may stand: `a` and `a.b` of `a.b.c`.
pub fn ways_to(list: &str) -> impl DoubleEndedIterator<Item = &str> {
    list.match_indices('.').map(|(at, _)| &list[..at]).filter(|start| !start.is_empty())
}
