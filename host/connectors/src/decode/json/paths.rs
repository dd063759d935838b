//! Which keys of a record lead to declared fields.

use crate::decode::Fields;

/// The place of the record itself among the objects of [`Paths`].
pub const ROOT: usize = 0;

/// The fields' `from` paths, as a tree.
pub struct Paths {
    /// The wanted keys of each object that a path leads through.
    objects: Vec<Vec<Key>>,
}

/// A key, and who wants its value.
pub struct Key {
    name: String,
    /// The fields that read the value itself.
    pub fields: Vec<usize>,
    /// The object to go on in, for paths that lead further.
    pub object: Option<usize>,
}

impl Paths {
    /// The path `a.b` is the key `b` in the object `a`, and also the flattened key `a.b`.
    pub fn new(fields: &Fields) -> Self {
        let mut paths = Self { objects: vec![Vec::new()] };
        for (field, reader) in fields.readers.iter().enumerate() {
            let (mut object, mut path) = (ROOT, reader.from.as_str());
            loop {
                paths.entry(object, path).fields.push(field);
                let Some((name, rest)) = path.split_once('.') else { break };
                let unused = paths.objects.len();
                (object, path) = (*paths.entry(object, name).object.get_or_insert(unused), rest);
                if object == unused {
                    paths.objects.push(Vec::new());
                }
            }
        }
        paths
    }

    fn entry(&mut self, object: usize, name: &str) -> &mut Key {
        let keys = &mut self.objects[object];
        let index = keys.iter().position(|key| key.name == name).unwrap_or_else(|| {
            keys.push(Key { name: name.into(), fields: Vec::new(), object: None });
            keys.len() - 1
        });
        &mut keys[index]
    }

    pub(super) fn objects(&self) -> usize {
        self.objects.len()
    }

    pub(super) fn key(&self, object: usize, name: &[u8]) -> Option<&Key> {
        self.objects[object].iter().find(|key| key.name.as_bytes() == name)
    }
}
