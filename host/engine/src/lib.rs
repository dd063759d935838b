//! Watermarks, workers, windows and swaps.
