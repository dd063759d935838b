//! A record, array or map as JSON text, with its values written as a sink would write them.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use mullion_model::source::MAX_NESTING;

use super::schema::{Blob, Count, Schema, Type, TypeId};
use super::value::Value;
use super::wire::Cursor;

/// Names and nulls take no bytes in Avro, so a few bytes could stand for any amount of text.
const MAX_GROWTH: usize = 128;
const ALLOWANCE_BYTES: usize = 16 << 10;

/// Takes the bytes of one whole value. Returns `None` where its text is too long, or a value in it has none.
pub fn of(schema: &Schema, id: TypeId, bytes: &[u8]) -> Option<String> {
    let limit = ALLOWANCE_BYTES + (MAX_GROWTH * bytes.len()).min(128 << 20);
    let mut writer = Writer { schema, cursor: Cursor::new(bytes), out: Vec::new(), limit };
    writer.value(id, 0)?;
    String::from_utf8(writer.out).ok()
}

struct Writer<'a> {
    schema: &'a Schema,
    cursor: Cursor<'a>,
    out: Vec<u8>,
    limit: usize,
}

impl Writer<'_> {
    fn value(&mut self, id: TypeId, depth: usize) -> Option<()> {
        if self.out.len() > self.limit || depth > 2 * MAX_NESTING {
            return None;
        }
        let schema = self.schema;
        match schema.get(id) {
            Type::Scalar(scalar) => {
                let value = Value::read(scalar, &mut self.cursor).ok()?;
                self.scalar(value)
            }
            Type::Union(branches) => {
                let branch = *self.cursor.choice(branches).ok()?;
                self.value(branch, depth + 1)
            }
            Type::Record(record) => self.enclosed(*b"{}", |writer| {
                record.members.iter().try_for_each(|member| {
                    writer.key(&member.name)?;
                    writer.item(member.data_type, depth)
                })
            }),
            &Type::Array(item) => {
                self.enclosed(*b"[]", |writer| writer.each(|writer| writer.item(item, depth)))
            }
            &Type::Map(value) => self.enclosed(*b"{}", |writer| {
                writer.each(|writer| {
                    let key = str::from_utf8(writer.cursor.bytes().ok()?).ok()?;
                    writer.key(key)?;
                    writer.item(value, depth)
                })
            }),
        }
    }

    fn enclosed(
        &mut self,
        [open, close]: [u8; 2],
        items: impl FnOnce(&mut Self) -> Option<()>,
    ) -> Option<()> {
        self.out.push(open);
        items(self)?;
        self.out.pop_if(|last| *last == b',');
        self.out.push(close);
        Some(())
    }

    fn each(&mut self, item: impl Fn(&mut Self) -> Option<()>) -> Option<()> {
        while let Some(count) = self.cursor.block().ok()? {
            (0..count).try_for_each(|_| item(self))?;
        }
        Some(())
    }

    fn key(&mut self, name: &str) -> Option<()> {
        self.write(name).map(|()| self.out.push(b':'))
    }

    fn item(&mut self, id: TypeId, depth: usize) -> Option<()> {
        self.value(id, depth + 1).map(|()| self.out.push(b','))
    }

    fn scalar(&mut self, value: Value) -> Option<()> {
        match value {
            Value::Double(number) => self.write(number),
            Value::Bytes(bytes, Blob::Plain) => self.write(BASE64.encode(bytes)),
            Value::Null
            | Value::Boolean(_)
            | Value::Long(_, Count::Plain)
            | Value::Bytes(_, Blob::Decimal { .. }) => {
                self.out.extend_from_slice(value.text().ok()?.as_bytes());
                Some(())
            }
            Value::Text(_) | Value::Long(..) | Value::Bytes(_, Blob::Uuid) => self.write(value.text().ok()?),
        }
    }

    fn write(&mut self, value: impl serde::Serialize) -> Option<()> {
        serde_json::to_writer(&mut self.out, &value).ok()
    }
}
