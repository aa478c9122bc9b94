//! What one line says of a hop, and the numbers on it.

use crate::traces::draft::Answer;

/// With no answer, the hop is silent.
#[derive(Default)]
pub struct Hop {
    pub answers: Vec<Answer>,
    /// What the line says of the trace, were this its last hop.
    pub ending: Ending,
    pub warning: Option<String>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Ending {
    /// Only the header can tell whether it is the target.
    #[default]
    Unstated,
    AtTarget,
    /// It is a router.
    Short,
}

/// A number with a decimal point or comma.
pub fn decimal(word: &str) -> Option<f64> {
    let is_numeric = word.bytes().all(|byte| byte.is_ascii_digit() || b".,".contains(&byte));
    is_numeric.then(|| word.replace(',', ".").parse().ok())?
}
