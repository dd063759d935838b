//! Reads the columns of an Arrow IPC stream of one batch, whose types the caller knows.
//!
//! Arrow's own reader believes the lengths in a stream, and panics or allocates without bound where they are wrong.

use arrow_array::types::ByteArrayType;
use arrow_array::{ArrowPrimitiveType, BooleanArray, GenericByteArray, PrimitiveArray};
use arrow_buffer::{ArrowNativeType, BooleanBuffer, Buffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow_ipc::{Message, root_as_message};
use mullion_model::{Column, DataType};

/// The columns that have yet to be read. Each method returns `None` where the stream is damaged.
pub(super) struct Columns<'a> {
    pub(super) rows: usize,
    buffers: std::vec::IntoIter<&'a [u8]>,
}

impl<'a> Columns<'a> {
    pub(super) fn of(mut stream: &'a [u8]) -> Option<Self> {
        let _schema = next_message(&mut stream)?;
        let (message, body) = next_message(&mut stream)?;
        let batch = message.header_as_record_batch().filter(|batch| batch.compression().is_none())?;
        let buffer = |place: &arrow_ipc::Buffer| {
            body.get(usize::try_from(place.offset()).ok()?..)?.get(..usize::try_from(place.length()).ok()?)
        };
        let buffers: Vec<&[u8]> = batch.buffers()?.iter().map(buffer).collect::<Option<_>>()?;
        // Each is copied, so buffers that overlap could take far more memory than the stream.
        let fit = buffers.iter().map(|buffer| buffer.len()).sum::<usize>() <= body.len();
        let rows = usize::try_from(batch.length()).ok().filter(|&rows| fit && rows <= body.len())?;
        Some(Self { rows, buffers: buffers.into_iter() })
    }

    pub(super) fn is_done(&self) -> bool {
        self.buffers.as_slice().is_empty()
    }

    pub(super) fn column(&mut self, data_type: DataType) -> Option<Column> {
        Some(match data_type {
            DataType::String => Column::String(self.delimited()?),
            DataType::Bytes => Column::Bytes(self.delimited()?),
            DataType::Int => Column::Int(self.fixed()?),
            DataType::Float => Column::Float(self.fixed()?),
            DataType::Timestamp => Column::Timestamp(self.fixed()?),
            DataType::Date => Column::Date(self.fixed()?),
            DataType::Bool => {
                let nulls = self.nulls()?;
                Column::Bool(BooleanArray::new(bits(self.buffers.next()?, self.rows)?, nulls))
            }
        })
    }

    /// A column that has no nulls.
    pub(super) fn numbers<T: ArrowNativeType>(&mut self) -> Option<Vec<T>> {
        self.nulls()?;
        Some(self.values::<T>(self.rows)?.to_vec())
    }

    fn fixed<T: ArrowPrimitiveType>(&mut self) -> Option<PrimitiveArray<T>> {
        let nulls = self.nulls()?;
        Some(PrimitiveArray::new(self.values(self.rows)?, nulls))
    }

    fn delimited<T: ByteArrayType<Offset = i32>>(&mut self) -> Option<GenericByteArray<T>> {
        let nulls = self.nulls()?;
        let offsets =
            self.values::<i32>(self.rows + 1).filter(|offsets| offsets[0] == 0 && offsets.is_sorted())?;
        let data = self.values::<u8>(offsets[self.rows] as usize)?;
        GenericByteArray::try_new(OffsetBuffer::new(offsets), data.into_inner(), nulls).ok()
    }

    fn nulls(&mut self) -> Option<Option<NullBuffer>> {
        Some(match self.buffers.next()? {
            [] => None,
            validity => {
                Some(NullBuffer::new(bits(validity, self.rows)?)).filter(|nulls| nulls.null_count() > 0)
            }
        })
    }

    /// The copy is aligned, which a message's bytes are not.
    fn values<T: ArrowNativeType>(&mut self, count: usize) -> Option<ScalarBuffer<T>> {
        let bytes = self.buffers.next()?.get(..count * size_of::<T>())?;
        Some(ScalarBuffer::new(Buffer::from_slice_ref(bytes), 0, count))
    }
}

fn bits(bytes: &[u8], count: usize) -> Option<BooleanBuffer> {
    Some(BooleanBuffer::new(Buffer::from_slice_ref(bytes.get(..count.div_ceil(8))?), 0, count))
}

/// Takes a message and its body off the front of the stream.
fn next_message<'a>(stream: &mut &'a [u8]) -> Option<(Message<'a>, &'a [u8])> {
    let (length, mut rest) = (*stream).strip_prefix(&[0xff_u8; 4])?.split_first_chunk::<4>()?;
    let message = root_as_message(rest.split_off(..u32::from_le_bytes(*length) as usize)?).ok()?;
    let body = rest.split_off(..usize::try_from(message.bodyLength()).ok()?)?;
    *stream = rest;
    Some((message, body))
}
