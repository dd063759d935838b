//! Which keys of a record lead to declared fields.

use crate::decode::{Fields, path};

/// The place of the record itself among the objects of [`Paths`].
pub const ROOT: usize = 0;

/// The fields' `from` paths, as a tree.
pub struct Paths {
    /// The wanted keys of each object that a path leads through. Those of a list are `[0]`, `[1]` and so on.
    objects: Vec<Vec<Key>>,
}

/// A key, and who wants its value.
#[derive(Clone, Default)]
pub struct Key {
    pub name: String,
    /// The fields that read the value itself.
    pub fields: Vec<usize>,
    /// The object to go on in, for paths that lead further.
    pub object: Option<usize>,
    /// Present where a list at this key is exploded.
    pub list: Option<Box<List>>,
}

/// The list to explode, or an outer list on the way to it.
#[derive(Clone)]
pub struct List {
    /// The length of its path.
    pub reach: usize,
    /// Who wants an element.
    pub element: Key,
}

impl Key {
    /// One that only leads on.
    pub fn to(object: usize) -> Self {
        Self { object: Some(object), ..Self::default() }
    }
}

impl Paths {
    pub fn new(fields: &Fields) -> Self {
        let mut paths =
            Self::of(fields.outer.iter().map(|&field| (field, fields.readers[field].from.as_str())));
        let Some(list) = &fields.list else { return paths };
        let mut element = Key::default();
        for (field, path) in &fields.inner {
            if path.is_empty() {
                element.fields.push(*field);
            } else {
                let object = *element.object.get_or_insert_with(|| paths.add_object());
                paths.add(object, path, &|key| key.fields.push(*field));
            }
        }
        let innermost = Box::new(List { reach: list.len(), element });
        paths.add(ROOT, list, &|key| key.list = Some(innermost.clone()));
        for way in path::ways_to(list) {
            let outer = |object| Box::new(List { reach: way.len(), element: Key::to(object) });
            paths.add(ROOT, way, &|key| key.list = key.object.map(outer));
        }
        paths
    }

    /// For these fields, each with its path from the root.
    pub fn of<'a>(wanted: impl IntoIterator<Item = (usize, &'a str)>) -> Self {
        let mut paths = Self { objects: vec![Vec::new()] };
        for (field, path) in wanted {
            paths.add(ROOT, path, &|key| key.fields.push(field));
        }
        paths
    }

    /// The path `a.b` is the key `b` in the object `a`, and also the flattened key `a.b`.
    fn add(&mut self, object: usize, path: &str, want: &dyn Fn(&mut Key)) {
        let mut ways = vec![(object, path)];
        while let Some((object, path)) = ways.pop() {
            want(self.entry(object, path));
            for (name, rest) in path::first_steps(path) {
                let inner = self.entry(object, name).object.unwrap_or_else(|| self.add_object());
                self.entry(object, name).object = Some(inner);
                ways.push((inner, rest));
            }
        }
    }

    fn add_object(&mut self) -> usize {
        self.objects.push(Vec::new());
        self.objects.len() - 1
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

    /// The wanted items of a list at this key, each with its index.
    pub(super) fn items<'p>(&'p self, list: &Key) -> impl Iterator<Item = (usize, &'p Key)> + use<'p> {
        let keys = list.object.map_or(&[][..], |object| &self.objects[object]);
        keys.iter().filter_map(|key| Some((path::index(&key.name)?, key)))
    }
}
