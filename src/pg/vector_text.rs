//! Reads a vector as people and their programs write one: `[1,2]`, `{1,2}`, `1 2`, `array([1., 2.], dtype=float32)` and so on.

use super::vector::{VectorError, check_length};

const BRACKETS: [(char, char); 5] = [('[', ']'), ('{', '}'), ('(', ')'), ('"', '"'), ('\'', '\'')];

/// Enough of a text to find a fault by.
pub fn excerpt(text: &str) -> String {
    const QUOTED_CHARACTERS: usize = 40;
    text.chars().take(QUOTED_CHARACTERS).collect()
}

/// Byte order marks and spaces of no width come along when text is pasted.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'))
}

/// What is inside a pair of brackets or quotes round all of it, or a call such as `tensor(…)`.
fn unwrapped(text: &str) -> Option<&str> {
    let name = text.find(|c: char| !c.is_ascii_alphanumeric() && !"._".contains(c)).unwrap_or(0);
    let is_call = text.starts_with(|c: char| c.is_ascii_alphabetic()) && text[name..].starts_with(['(', '[']);
    let text = if is_call { &text[name..] } else { text };
    let &(open, close) = BRACKETS.iter().find(|(open, _)| text.starts_with(*open))?;
    let inside = text[1..].strip_suffix(close)?;
    // In `[1,2],[3,4]` the first bracket closes before the end.
    let mut depths = inside.chars().scan(0, |depth, c| {
        *depth += if c == close { -1 } else { i32::from(c == open) };
        Some(*depth)
    });
    depths.all(|depth| depth >= 0).then_some(())?;
    // Arguments such as `dtype=float32` follow the list.
    let list = inside.split_once('=').filter(|_| is_call).and_then(|(before, _)| before.rfind(']'));
    Some(trim(list.map_or(inside, |end| &inside[..=end])))
}

pub fn parse_number(text: &str) -> Option<f64> {
    text.parse().ok().or_else(|| {
        let text = trim(text);
        unwrapped(text).filter(|_| !text.starts_with(['[', '{', '('])).unwrap_or(text).replace('−', "-").parse().ok()
    })
}

/// The elements, with `None` for a NULL. Follow it with [`check`](super::vector::check).
pub fn parse(text: &str) -> Result<Vec<Option<f64>>, VectorError> {
    /// No way of writing one row has more layers.
    const MAX_LAYERS: usize = 6;
    // An array whose lower bound is not 1 is written [0:1]={1,2}.
    let whole = trim(text.split_once("]=").map_or(text, |(_, body)| body));
    let inner = std::iter::successors(Some(whole), |text| unwrapped(text)).take(MAX_LAYERS).last().unwrap_or(whole);
    if whole.is_empty() || inner.len() == whole.len() && whole.starts_with(['[', '{', '(']) {
        return Err(VectorError::Syntax(excerpt(whole)));
    }
    if inner.starts_with(['{', '[', '(']) {
        let depth = whole.chars().filter(|c| !c.is_whitespace()).take_while(|c| "{[(".contains(*c)).count();
        return Err(VectorError::Nested(depth.max(2)));
    }
    if inner.contains("...") || inner.contains('…') {
        return Err(VectorError::Abridged);
    }
    // Between semicolons or tabs a comma is a decimal one. But a tab that is next to a comma is only space.
    let is_cell = |part: &str| !part.is_empty() && !part.starts_with(',') && !part.ends_with(',');
    let is_tabbed = inner.contains('\t') && inner.split('\t').map(trim).all(is_cell);
    let separator =
        [(';', true), ('\t', is_tabbed), (',', true)].into_iter().find(|&(own, may)| may && inner.contains(own));
    let parts: Box<dyn Iterator<Item = &str>> = match separator {
        Some((separator, _)) => Box::new(inner.strip_suffix(separator).unwrap_or(inner).split(separator)),
        // A spreadsheet's row with an empty cell, which is refused below.
        None if inner.contains("\t\t") && !inner.contains('\n') => Box::new(inner.split('\t')),
        None => Box::new(inner.split_whitespace()),
    };
    let parts: Vec<&str> = parts.collect();
    check_length(parts.len())?;
    let element = |part: &str| match parse_number(part).or_else(|| parse_number(&part.replacen(',', ".", 1))) {
        Some(number) => Ok(Some(number)),
        None if ["null", "none"].iter().any(|null| trim(part).eq_ignore_ascii_case(null)) => Ok(None),
        None => Err(VectorError::Syntax(excerpt(if trim(part).is_empty() { inner } else { trim(part) }))),
    };
    parts.into_iter().map(element).collect()
}
