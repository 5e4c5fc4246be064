//! Special functions, and the number types that give them derivatives and range.

pub mod dual;
pub mod gamma;
pub mod incomplete;
pub mod wide;
