//! Many byte strings in two allocations.

/// A list of byte strings, in the layout in which they cross into a guest.
///
/// It holds at most 4 GiB. Those who fill one bound it far below that.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Blobs {
    offsets: Vec<u32>,
    bytes: Vec<u8>,
}

impl Default for Blobs {
    fn default() -> Self {
        Self::with_capacity(0, 0)
    }
}

impl Blobs {
    /// An empty list with room for `items` strings of `bytes` bytes in all.
    pub fn with_capacity(items: usize, bytes: usize) -> Self {
        let mut offsets = Vec::with_capacity(items + 1);
        offsets.push(0);
        Self { offsets, bytes: Vec::with_capacity(bytes) }
    }

    /// Takes over buffers from outside, or returns `None` where the offsets do not delimit the bytes.
    pub fn from_parts(mut offsets: Vec<u32>, bytes: Vec<u8>) -> Option<Self> {
        if offsets.is_empty() {
            offsets.push(0);
        }
        delimits(&offsets, bytes.len()).then_some(Self { offsets, bytes })
    }

    /// Where each item starts, and where the last ends.
    #[inline]
    pub fn offsets(&self) -> &[u32] {
        &self.offsets
    }

    /// All items, end to end.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The number of items.
    #[inline]
    pub fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    /// Whether there are no items.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The item at `index`, which must exist.
    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        &self.bytes[self.offsets[index] as usize..self.offsets[index + 1] as usize]
    }

    /// The items in order.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        self.offsets.windows(2).map(|span| &self.bytes[span[0] as usize..span[1] as usize])
    }

    /// Appends an item.
    #[inline]
    pub fn push(&mut self, item: &[u8]) {
        self.push_with(|bytes| bytes.extend_from_slice(item));
    }

    /// Appends whatever `write` adds to the end of the buffer, as one item.
    #[inline]
    pub fn push_with(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        write(&mut self.bytes);
        self.offsets.push(self.bytes.len() as u32);
    }

    /// Keeps the first `len` items.
    pub fn truncate(&mut self, len: usize) {
        if len < self.len() {
            self.offsets.truncate(len + 1);
            self.bytes.truncate(self.offsets[len] as usize);
        }
    }

    /// The bytes that it has allocated.
    pub fn memory(&self) -> usize {
        self.offsets.capacity() * size_of::<u32>() + self.bytes.capacity()
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for Blobs {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let items = items.into_iter();
        let mut blobs = Self::with_capacity(items.size_hint().0, 0);
        items.for_each(|item| blobs.push(item.as_ref()));
        blobs
    }
}

/// Whether `offsets` start at 0, never fall, and end at `total`.
pub fn delimits(offsets: &[u32], total: usize) -> bool {
    offsets.first() == Some(&0)
        && offsets.last().map(|&end| end as usize) == Some(total)
        && offsets.is_sorted()
}
