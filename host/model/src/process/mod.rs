//! The calls of a process operator, and the state that they work on.

mod calls;
mod map;
mod state;
mod transaction;

pub use self::calls::{Emitted, KeysInCall, ProcessCalls, Processed, Runs};
pub use self::map::StateMap;
pub use self::state::{Clock, KeyState, Timer};
pub use self::transaction::StateTransaction;
