//! What the test guests share: the settings that choose a mischief, and the mischief itself.

mod acts;

#[allow(missing_docs, reason = "generated")]
mod bindings {
    wit_bindgen::generate!({
        path: ["../../../wit", "wit"],
        world: "mullion:mischief/imports",
        generate_all,
        generate_unused_types: true,
    });
}

use serde::Deserialize;
use serde::de::DeserializeOwned;

pub use self::acts::Mischief;
pub use self::bindings::mullion::operator::{host, types};
use self::types::{Batch, Column, Field, Rejection};

/// The settings that every test guest takes.
pub const SETTINGS: [&str; 5] = ["field", "mischief", "call", "poison", "marker"];

/// Reads settings, and has panics explained from now on.
pub fn parse<T: DeserializeOwned>(settings: &str) -> Result<T, String> {
    std::panic::set_hook(Box::new(|panic| host::explain_trap(&panic.to_string().replacen(":\n", ": ", 1))));
    serde_json::from_str(settings).map_err(|error| error.to_string())
}

/// A column's name and type.
pub fn field(name: &str, data_type: &str) -> Field {
    Field { name: name.into(), data_type: data_type.into() }
}

/// A column of 64-bit values with no nulls.
pub fn column(values: impl Iterator<Item = [u8; 8]>) -> Column {
    Column { validity: Vec::new(), offsets: Vec::new(), data: values.flatten().collect() }
}

/// A call in which mischief can happen.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[allow(missing_docs, reason = "the functions of the interface")]
pub enum Call {
    Configure,
    Apply,
    Assign,
    WindowsOfSlice,
    Columns,
    Add,
    Merge,
    Finish,
    OnRows,
    OnTimers,
    Migrate,
    MigrateBack,
}

/// The values of [`SETTINGS`].
#[derive(Deserialize)]
pub struct Plot {
    field: Option<String>,
    mischief: Option<Mischief>,
    call: Option<Call>,
    poison: Option<f64>,
    marker: Option<i64>,
}

impl Plot {
    /// Does any mischief that is meant for `configure`.
    pub fn configure(&self) -> Result<(), String> {
        self.act(Call::Configure, self.poison).map(drop)
    }

    /// Does the mischief if it is meant for this call and one of the call's values is poisoned. Returns
    /// it too, so that the caller can spoil its reply.
    pub fn act(&self, call: Call, values: impl IntoIterator<Item = f64>) -> Result<Option<Mischief>, String> {
        let poisoned = self.poison.is_none_or(|poison| values.into_iter().any(|value| value == poison));
        match self.mischief.filter(|_| self.is_meant_for(call) && poisoned) {
            Some(Mischief::Error) => Err("poisoned".into()),
            mischief => Ok(mischief.inspect(|mischief| mischief.commit())),
        }
    }

    fn is_meant_for(&self, call: Call) -> bool {
        self.call
            .map_or(matches!(call, Call::Apply | Call::Assign | Call::Add | Call::OnRows), |it| it == call)
    }

    /// Whether a row with this value is to be rejected.
    pub fn rejects(&self, call: Call, value: f64) -> bool {
        self.mischief == Some(Mischief::Error)
            && self.is_meant_for(call)
            && self.poison.is_none_or(|poison| value == poison)
    }

    /// The same as [`Plot::act`] for a call on rows, in which an error rejects the poisoned ones.
    pub fn act_on_rows(&self, call: Call, rows: &Batch) -> Result<Option<Mischief>, Vec<Rejection>> {
        host::count("rows", rows.rows.into());
        self.act(call, values(rows).flatten()).map_err(|reason| {
            let poisoned =
                (0..).zip(values(rows)).filter(|(_, value)| self.poison.is_none() || *value == self.poison);
            poisoned.map(|(row, _)| Rejection { row, reason: reason.clone() }).collect()
        })
    }

    /// The one column that a test guest reads.
    pub fn reads(&self) -> Vec<Field> {
        vec![field(self.field.as_deref().unwrap_or("value"), "float")]
    }

    /// A guest's own fields, then the marker's.
    pub fn writes(&self, mut fields: Vec<Field>) -> Vec<Field> {
        fields.extend(self.marker.map(|_| field("marker", "int")));
        fields
    }

    /// A guest's own columns, then the marker's, spoiled as the mischief says.
    pub fn batch(&self, rows: usize, mut columns: Vec<Column>, mischief: Option<Mischief>) -> Batch {
        columns.extend(self.marker.map(|marker| column((0..rows).map(|_| marker.to_le_bytes()))));
        let junk = |bytes| Column { validity: vec![0; 3], offsets: vec![7, 1], data: vec![0xff; bytes] };
        match mischief {
            Some(Mischief::Short) => return Batch { rows: (rows as u32).wrapping_sub(1), columns },
            Some(Mischief::Garbage) => drop(columns.splice(..columns.len().min(1), [junk(3)])),
            Some(Mischief::Huge) => columns.push(junk(64 << 20)),
            _ => {}
        }
        Batch { rows: rows as u32, columns }
    }
}

/// Each row's value in the column that is read.
pub fn values(rows: &Batch) -> impl Iterator<Item = Option<f64>> {
    let Column { validity, data, .. } = &rows.columns[0];
    let is_valid = move |row: usize| validity.get(row / 8).is_none_or(|byte| byte >> (row % 8) & 1 == 1);
    data.as_chunks()
        .0
        .iter()
        .enumerate()
        .map(move |(row, bytes)| is_valid(row).then(|| f64::from_le_bytes(*bytes)))
}
