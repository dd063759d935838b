//! The table in memory: all cells in one text, and an open-addressed index of its rows. Beside its cells, a
//! row of two columns takes about 16 bytes, where a map of strings would take ten times that.

use std::borrow::Cow;
use std::hash::{DefaultHasher, Hasher};

use mullion_sdk::prelude::*;

use crate::column::Column;
use crate::csv::Reader;

/// How many lines of title may stand above the header.
const MAX_TITLE_LINES: usize = 20;
const VACANT: u32 = u32::MAX;

/// Whether two names differ only in case, or in spaces and hyphens for underscores.
pub fn same_name(one: &str, other: &str) -> bool {
    let plain = |letter: char| if matches!(letter, ' ' | '-') { '_' } else { letter.to_ascii_lowercase() };
    one.chars().map(plain).eq(other.chars().map(plain))
}

/// The names of a table's columns, and the place of its first row.
pub struct Header<'a> {
    names: Vec<String>,
    key: usize,
    rows: Reader<'a>,
}

impl<'a> Header<'a> {
    /// The first line that has the key as one of its cells, under any delimiter.
    pub fn find(text: &'a str, key: &str) -> Result<Self> {
        let mut line = Reader::new(text);
        for _ in 0..=MAX_TITLE_LINES {
            let headers = b"|\t;,".iter().filter_map(|&delimiter| Self::read(line, delimiter, key));
            if let Some(header) = headers.max_by_key(|header| header.names.len()) {
                return header.checked();
            }
            line.skip_line();
        }
        let first = text.lines().find(|line| !line.trim().is_empty()).unwrap_or_default();
        Err(Error::new(if text.contains(['\n', '\r']) || text.is_empty() {
            format!(
                "no header names the column \"{key}\"; the table starts with \"{first:.60}\". Set `key` to its name"
            )
        } else {
            format!(
                "\"{first:.60}\" is not a table with the column \"{key}\"; to read a file, write {{ file = \"…\" }}"
            )
        }))
    }

    fn read(mut rows: Reader<'a>, delimiter: u8, key: &str) -> Option<Self> {
        let mut cells = Vec::new();
        rows.delimiter = delimiter;
        rows.read_row(&mut cells).ok()?;
        let names: Vec<String> = cells.iter().map(|name| name.trim().into()).collect();
        Some(Self { key: names.iter().position(|name| same_name(name, key))?, names, rows })
    }

    fn checked(self) -> Result<Self> {
        for (cell, name) in self.names.iter().enumerate().filter(|(_, name)| !name.is_empty()) {
            if self.names[..cell].iter().any(|earlier| same_name(earlier, name)) {
                return Err(format!("the header has two columns named \"{name}\"").into());
            }
        }
        Ok(self)
    }

    /// The place and name of each column but the key. One with no name, such as pandas' index, is left out.
    pub fn values(&self) -> impl Iterator<Item = (usize, &str)> {
        let names = self.names.iter().map(String::as_str).enumerate();
        names.filter(|&(cell, name)| cell != self.key && !name.is_empty())
    }
}

pub struct Table {
    text: String,
    /// Where each cell starts in `text`, row after row, and where the last one ends.
    starts: Vec<u32>,
    width: usize,
    key: usize,
    /// For each row, the place in `starts` of its first cell. At most half are taken.
    slots: Vec<u32>,
}

/// One row of a table.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    table: &'a Table,
    first: usize,
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn cell(self, cell: usize) -> &'a str {
        let (Table { text, starts, .. }, place) = (self.table, self.first + cell);
        &text[starts[place] as usize..starts[place + 1] as usize]
    }
}

impl Table {
    /// Reads the rows under the header, and checks their cells for the columns that will take them.
    pub fn read(header: Header, has_int_keys: bool, columns: &[Column]) -> Result<Self> {
        let Header { names, key, mut rows } = header;
        let breaks = |mark| rows.rest().bytes().filter(|&byte| byte == mark).count();
        let most_rows = breaks(b'\n') + breaks(b'\r') - rows.rest().matches("\r\n").count() + 1;
        let mut table = Self {
            text: String::with_capacity(rows.rest().len()),
            starts: vec![0],
            width: names.len(),
            key,
            slots: vec![VACANT; (2 * most_rows).next_power_of_two()],
        };
        let mut cells = Vec::new();
        while !rows.rest().is_empty() {
            let line = rows.line;
            let added = rows.read_row(&mut cells).and_then(|()| table.add(&mut cells, has_int_keys, columns));
            added.map_err(|error| format!("line {line}: {}", error.message()))?;
        }
        Ok(table)
    }

    fn add(&mut self, cells: &mut [Cow<str>], has_int_keys: bool, columns: &[Column]) -> Result<()> {
        if cells.iter().all(|cell| cell.is_empty()) {
            return Ok(());
        }
        if cells.len() != self.width {
            return Err(format!("the header has {} cells, and this row {}", self.width, cells.len()).into());
        }
        let key = &mut cells[self.key];
        if has_int_keys {
            let number = key.strip_suffix(".0").unwrap_or(key).parse::<i64>();
            *key = number.map_err(|_| format!("the key \"{key:.60}\" is not an int"))?.to_string().into();
        }
        let (key, first) = (&cells[self.key], self.starts.len() - 1);
        let (slot, earlier) = self.probe(key);
        if let Some(earlier) = earlier {
            let is_repeat = cells.iter().enumerate().all(|(cell, text)| earlier.cell(cell) == text);
            let conflict = || format!("the key \"{key:.60}\" has other values on an earlier line").into();
            return if is_repeat { Ok(()) } else { Err(conflict()) };
        }
        self.slots[slot] = first as u32;
        for cell in cells {
            self.text.push_str(cell);
            self.starts.push(self.text.len() as u32);
        }
        columns.iter().try_for_each(|column| column.check(Entry { table: self, first }))
    }

    #[inline]
    pub fn get(&self, key: &str) -> Option<Entry<'_>> {
        self.probe(key).1
    }

    /// The slot that has the key or would get it, and its row.
    #[inline]
    fn probe(&self, key: &str) -> (usize, Option<Entry<'_>>) {
        let (mut hasher, mask) = (DefaultHasher::new(), self.slots.len() - 1);
        hasher.write(key.as_bytes());
        let mut slot = hasher.finish() as usize & mask;
        while self.slots[slot] != VACANT {
            let entry = Entry { table: self, first: self.slots[slot] as usize };
            if entry.cell(self.key) == key {
                return (slot, Some(entry));
            }
            slot = (slot + 1) & mask;
        }
        (slot, None)
    }
}
