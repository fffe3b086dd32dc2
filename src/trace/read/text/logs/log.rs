//! What the readers of all logs have in common.

use crate::read::text::intake::Intake;
use crate::read::{Form, Notes, Shape, Unit};

pub trait Log: Send {
    fn name(&self) -> &'static str;

    fn shape(&self) -> Shape {
        Shape {
            has_writes: true,
            ..Shape::plain(Form::Csv, Unit::Bytes)
        }
    }

    /// Hands the line's requests to `intake`, or says what is wrong with it.
    fn read(
        &mut self,
        line: &[u8],
        intake: &mut Intake,
        notes: Option<&mut Notes>,
    ) -> Result<(), String>;
}
