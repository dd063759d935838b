//! One window for each key, which never ends.

use mullion_sdk::prelude::*;

struct Global;

#[operator(name = "global")]
impl WindowOperator for Global {
    type Settings = ();
    type Input = ();

    fn configure((): (), _: &mut Setup) -> Result<Self> {
        Ok(Self)
    }

    fn kind(&self) -> WindowKind {
        WindowKind::Endless
    }

    fn assign(&mut self, (): (), _: &Record, windows: &mut Windows) -> Result<()> {
        windows.push_covering(Window::ENDLESS);
        Ok(())
    }
}

#[cfg(test)]
mod tests;
