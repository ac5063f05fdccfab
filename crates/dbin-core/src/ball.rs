//! The ball probability.
