//! The way in for fuzzing.

use mullion_model::{Diagnostic, Rows, Shape};

use super::template::Template;
use super::text::Cells;

/// The columns that a template names, and the key of each row.
pub fn redis_keys(template: &str, rows: &Rows) -> Result<(Vec<String>, Vec<Vec<u8>>), Diagnostic> {
    let template = Template::new(template, &Shape { schema: rows.schema.clone(), ..Shape::default() })?;
    let cells = Vec::from_iter(template.columns().filter_map(|name| rows.column(name)).map(Cells::new));
    let mut keys = vec![Vec::new(); rows.len];
    keys.iter_mut().enumerate().for_each(|(row, key)| template.write(&cells, row, key));
    Ok((template.columns().map(String::from).collect(), keys))
}
