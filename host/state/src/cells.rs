//! One aggregate's accumulators for all the keys of a table.

/// Byte strings that can be replaced in place.
#[derive(Clone, Debug)]
pub(crate) enum Cells {
    /// Most accumulators have one size. Then a cell is found with no look-up, and costs only its bytes.
    Fixed {
        width: usize,
        len: usize,
        bytes: Vec<u8>,
    },
    Varying {
        cells: Vec<Vec<u8>>,
        bytes: usize,
    },
}

impl Default for Cells {
    fn default() -> Self {
        Self::Fixed { width: 0, len: 0, bytes: Vec::new() }
    }
}

impl Cells {
    /// The cell at `index`, which is empty until it is set.
    #[inline]
    pub(crate) fn get(&self, index: usize) -> &[u8] {
        match self {
            Self::Fixed { width, bytes, .. } => {
                bytes.get(index * width..(index + 1) * width).unwrap_or_default()
            }
            Self::Varying { cells, .. } => cells.get(index).map_or(&[], |cell| cell),
        }
    }

    /// Replaces a cell, or appends the next one.
    #[inline]
    pub(crate) fn set(&mut self, index: usize, value: &[u8]) {
        match self {
            Self::Fixed { width, len, bytes } if index < *len && value.len() == *width => {
                bytes[index * *width..][..*width].copy_from_slice(value);
            }
            Self::Fixed { width, len, bytes } if index == *len && (value.len() == *width || *len == 0) => {
                (*width, *len) = (value.len(), *len + 1);
                // A quarter more, not double: tables are most of the memory in use.
                if bytes.capacity() - bytes.len() < value.len() {
                    bytes.reserve_exact((bytes.len() / 4).max(value.len()));
                }
                bytes.extend_from_slice(value);
            }
            _ => self.change_varying(index, |cell| value.clone_into(cell)),
        }
    }

    /// Lengthens a cell, at a cost that does not grow with what it holds.
    pub(crate) fn append(&mut self, index: usize, value: &[u8]) {
        self.change_varying(index, |cell| cell.extend_from_slice(value));
    }

    fn change_varying(&mut self, index: usize, change: impl FnOnce(&mut Vec<u8>)) {
        if let Self::Fixed { width, len, .. } = *self {
            *self = Self::Varying {
                cells: (0..len).map(|cell| self.get(cell).into()).collect(),
                bytes: width * len,
            };
        }
        if let Self::Varying { cells, bytes } = self {
            cells.resize_with(cells.len().max(index + 1), Vec::new);
            *bytes -= cells[index].capacity();
            change(&mut cells[index]);
            *bytes += cells[index].capacity();
        }
    }

    pub(crate) fn memory(&self) -> usize {
        match self {
            Self::Fixed { bytes, .. } => bytes.capacity(),
            Self::Varying { cells, bytes } => cells.capacity() * 2 * size_of::<Vec<u8>>() + bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_keep_their_bytes_when_one_changes_size() {
        let mut cells = Cells::default();
        cells.set(0, b"ab");
        cells.set(1, b"cd");
        cells.set(0, b"ef");
        assert_eq!([cells.get(0), cells.get(1), cells.get(2)], [b"ef" as &[u8], b"cd", b""]);
        cells.set(1, b"longer");
        cells.set(2, b"");
        assert_eq!([cells.get(0), cells.get(1), cells.get(2)], [b"ef" as &[u8], b"longer", b""]);
    }
}
