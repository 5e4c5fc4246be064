/// Input that the core cannot work with.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{what} has {found} entries, where {expected} are needed")]
    Length { what: &'static str, found: usize, expected: usize },
    #[error("{what} must be {rule}, but entry {index} is {value}")]
    Entry { what: &'static str, rule: &'static str, index: usize, value: f64 },
    #[error("{0}")]
    Invalid(String),
    /// From a function of the caller's.
    #[error("{0}")]
    Foreign(Box<dyn std::error::Error + Send + Sync>),
}

pub fn check_length(what: &'static str, found: usize, expected: usize) -> Result<(), Error> {
    if found == expected { Ok(()) } else { Err(Error::Length { what, found, expected }) }
}

pub fn check_entries(
    what: &'static str,
    rule: &'static str,
    values: &[f64],
    holds: impl Fn(f64) -> bool,
) -> Result<(), Error> {
    match values.iter().position(|&value| !(value.is_finite() && holds(value))) {
        None => Ok(()),
        Some(index) => Err(Error::Entry { what, rule, index, value: values[index] }),
    }
}
