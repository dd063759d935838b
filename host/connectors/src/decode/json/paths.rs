//! Which keys of a record lead to declared fields.

use crate::decode::Fields;

/// The place of the record itself among the objects of [`Paths`].
pub const ROOT: usize = 0;

/// The fields' `from` paths, as a tree.
pub struct Paths {
    /// The wanted keys of each object that a path leads through.
    objects: Vec<Vec<Key>>,
    /// Who wants an element of the list to explode.
    pub(super) element: Option<Key>,
}

/// A key, and who wants its value.
#[derive(Default)]
pub struct Key {
    name: String,
    /// The fields that read the value itself.
    pub fields: Vec<usize>,
    /// The object to go on in, for paths that lead further.
    pub object: Option<usize>,
    /// Its value is the list to explode.
    pub is_list: bool,
}

impl Paths {
    pub fn new(fields: &Fields) -> Self {
        let mut paths = Self { objects: vec![Vec::new()], element: None };
        for &field in &fields.outer {
            paths.add(ROOT, &fields.readers[field].from, |key| key.fields.push(field));
        }
        let Some(list) = &fields.list else { return paths };
        paths.add(ROOT, list, |key| key.is_list = true);
        let object = paths.objects.len();
        let mut element = Key { object: Some(object), ..Key::default() };
        paths.objects.push(Vec::new());
        for (field, path) in &fields.inner {
            match path.as_str() {
                "" => element.fields.push(*field),
                path => paths.add(object, path, |key| key.fields.push(*field)),
            }
        }
        Self { element: Some(element), ..paths }
    }

    /// The path `a.b` is the key `b` in the object `a`, and also the flattened key `a.b`.
    fn add(&mut self, mut object: usize, mut path: &str, want: impl Fn(&mut Key)) {
        loop {
            want(self.entry(object, path));
            let Some((name, rest)) = path.split_once('.') else { break };
            let unused = self.objects.len();
            (object, path) = (*self.entry(object, name).object.get_or_insert(unused), rest);
            if object == unused {
                self.objects.push(Vec::new());
            }
        }
    }

    fn entry(&mut self, object: usize, name: &str) -> &mut Key {
        let keys = &mut self.objects[object];
        let index = keys.iter().position(|key| key.name == name).unwrap_or_else(|| {
            keys.push(Key { name: name.into(), ..Key::default() });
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
