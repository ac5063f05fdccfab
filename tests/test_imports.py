"""The check on Rust's imports finds each way in which they can point back."""

import pytest

from scripts.imports import faults

SOUND = {
    "lib.rs": "mod high; mod low;",
    "high/mod.rs": "mod a; mod b; mod c; pub use self::a::A;",
    "high/a.rs": "use super::b::{self, B}; use crate::{low::Low, high::c};",
    "high/b.rs": "fn f() { super::c::g('{'); }\nmod tests { use super::*; }",
    "high/c.rs": '// See crate::high::a.\nconst NAME: &str = "super::a";',
    "low.rs": "pub struct Low;",
}


@pytest.mark.parametrize(
    ("file", "line", "fault"),
    [
        ("low.rs", "", None),
        ("low.rs", "use crate::high::A;", "low.rs imports from high, which is above low"),
        ("high/c.rs", "use super::b::B;", "c.rs imports from b"),
        ("high/c.rs", "fn g() -> crate::high::a::A {}", "c.rs imports from a"),
        ("high/c.rs", "use crate::{low::{Low as L}, high::{b::*,},};", "c.rs imports from b"),
        ("high/c.rs", "mod inner { use super::super::a; }", "c.rs imports from a"),
        ("high/c.rs", "use super::A;", "c.rs imports from the module that declares it"),
        ("low.rs", "use crate::Thing;", "low.rs imports from the module that declares it"),
    ],
)
def test_faults(tmp_path, file, line, fault):
    (tmp_path / "high").mkdir()
    for name, code in SOUND.items():
        (tmp_path / name).write_text(f"{code}\n{line if name == file else ''}\n")
    found = faults(tmp_path, ["high", "low"])
    assert [fault in each for each in found] == ([] if fault is None else [True])
