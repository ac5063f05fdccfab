"""Checks that Rust's imports point one way: down the layers, and in no circle within any folder."""

import graphlib
import itertools
import re
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from harness.folders import CHECKOUT

Module = tuple[str, ...]

# Each crate's source, with those of its top modules that may import only from later ones.
CRATES = {
    "src": ("maintenance", "functions", "planner", "audit", "index", "requests", "settings", "pg"),
    "crates/dbin-core/src": ("audit", "upkeep", "encoder", "training", "search", "calibration", "format", "model"),
}
# Stands for a folder's own `mod.rs` or `lib.rs`, which is above all else in the folder.
PARENT = "(the folder's own module)"

_NOT_CODE = re.compile(r"""//[^\n]*|/\*.*?\*/|'(?:\\.|[^\\'])'|"(?:\\.|[^\\"])*\"""", re.S)
_TOKEN = re.compile(r"::|\w+|\S")
_ROOTS = ("crate", "super", "self")


def _expand(tokens: list[str], prefix: Module = ()) -> list[Module]:
    """Takes one path off the end of the reversed `tokens`. With braces, it stands for several."""
    if tokens[-1] == "{":
        paths = []
        while tokens.pop() != "}":
            if tokens[-1] != "}":
                paths += _expand(tokens, prefix)
            while tokens[-1] not in (",", "}"):
                tokens.pop()
        return paths
    prefix = (*prefix, tokens.pop())
    if tokens[-1:] != ["::"]:
        return [prefix]
    tokens.pop()
    return _expand(tokens, prefix)


def _paths(code: str, module: Module) -> Iterator[Module]:
    """Each path into the crate that the code of `module` names, in `use` or elsewhere, from the crate's root."""
    tokens = _TOKEN.findall(_NOT_CODE.sub(" ", code))[::-1]
    # The module that each open brace is in.
    scopes = [module]
    while tokens:
        if tokens[-1] in _ROOTS and tokens[-2:-1] == ["::"]:
            for path in _expand(tokens):
                absolute = () if path[0] == "crate" else scopes[-1]
                for name in path:
                    absolute = absolute[:-1] if name == "super" else absolute if name in _ROOTS else (*absolute, name)
                yield absolute
            continue
        token = tokens.pop()
        if token == "mod" and tokens[-2] == "{":
            scopes.append((*scopes[-1], tokens.pop()))
            tokens.pop()
        elif token == "{":
            scopes.append(scopes[-1])
        elif token == "}":
            scopes.pop()


def _imports(source: Path) -> Iterator[tuple[Path, Module, Module]]:
    """A file, its module, and another file's module that it imports from."""
    files = {}
    for file in sorted(source.rglob("*.rs")):
        parts = file.relative_to(source).with_suffix("").parts
        files[parts[:-1] if parts[-1] in ("mod", "lib") else parts] = file
    for module, file in files.items():
        for path in _paths(file.read_text(), module):
            while path and path not in files:
                path = path[:-1]
            if path != module:
                yield file, module, path


def faults(source: Path, layers: Sequence[str] = ()) -> list[str]:
    """What is wrong with the imports of the crate in `source`."""
    found = [f"{source} has no module {layer}" for layer in layers if not any(source.glob(f"{layer}*"))]
    folders = defaultdict[Module, dict[str, dict[str, Path]]](lambda: defaultdict(dict))
    for file, module, target in _imports(source):
        shared = next(i for i, (a, b) in enumerate(zip((*module, PARENT), (*target, PARENT), strict=False)) if a != b)
        importer, imported = (*module, PARENT)[shared], (*target, PARENT)[shared]
        in_layers = shared == 0 and importer in layers and imported in layers
        if imported == PARENT:
            found.append(f"{file} imports from the module that declares it")
        elif in_layers and layers.index(importer) > layers.index(imported):
            found.append(f"{file} imports from {imported}, which is above {importer}")
        else:
            folders[module[:shared]][importer][imported] = file
    for graph in folders.values():
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            circle = error.args[1]
            steps = (f"{graph[a][b]} imports from {b}" for b, a in itertools.pairwise(circle))
            found.append(f"a circle: {'; '.join(steps)}")
    return sorted(set(found))


def main() -> None:
    found = [fault for source, layers in CRATES.items() for fault in faults(CHECKOUT / source, layers)]
    sys.exit("\n".join(found) or None)


if __name__ == "__main__":
    main()
