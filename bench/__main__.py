"""Measures dbin through SQL on real data. Exits with status 1 when a check is missed."""

import argparse
import importlib
import signal
import sys
from types import ModuleType

from bench import cluster, datasets, engines, files, plots, report, tables
from bench.file_columns import Options
from bench.session import Session

GROUPS = {
    "peers": ("builds", "curves", "versus", "serving", "cold"),
    "size": ("scale", "connections", "memory", "join"),
    "accuracy": ("ball", "promise", "exactness", "confidence", "scanned", "speed"),
    "shapes": ("awkward", "twins", "audit", "overhead"),
    "method": ("stable", "unstable", "recovery", "census", "tolerance", "advice", "slices"),
    "queries": ("forms", "filters", "plans", "spread", "columns"),
    "operation": ("upkeep", "live", "growth", "cancel", "crashes", "writes"),
}
ENGINES = ("dbin", "sequential", *(peer.method for peer in engines.PEERS), "faiss")


def experiment(name: str) -> ModuleType:
    return importlib.import_module(f"bench.experiments.{name}")


def listing() -> str:
    lines = ["experiments, which may also be named by their group or as 'all':"]
    for group, names in GROUPS.items():
        lines += [f"  {group}", *(f"    {name:12}{(experiment(name).__doc__ or '').splitlines()[0]}" for name in names)]
    return "\n".join([*lines, "", "'psql' opens psql on the benchmark's server, with any further arguments."])


def parse_arguments() -> argparse.Namespace:
    choices = {name: (name,) for names in GROUPS.values() for name in names}
    groups = {**choices, **GROUPS, "all": tuple(choices)}
    parser = argparse.ArgumentParser(
        "python -m bench", description=__doc__, epilog=listing(), formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("experiments", nargs="+", choices=groups, metavar="experiment")
    parser.add_argument(
        "--sets",
        nargs="+",
        help=f"of {', '.join(datasets.NAMES + datasets.OTHERS)}, or npy, npz, CSV, text, HDF5, fvecs or bvecs files",
    )
    parser.add_argument("--engines", nargs="+", choices=ENGINES, default=ENGINES)
    parser.add_argument("--queries", type=int, default=datasets.QUERIES, help="use at most so many")
    parser.add_argument("--rebuild", action="store_true", help="first discard every table and index of the server")
    parser.add_argument("--rebuild-dbin", action="store_true", help="first discard dbin's tables, but not the peers'")
    own = parser.add_argument_group("for the files among --sets (see docs/your-data.md)")
    own.add_argument("--cosine", action="store_true", help="compare by cosine distance, not Euclidean")
    own.add_argument("--columns", help="those that make up the vector, by name or from 1: embedding, 'x*' or 2-5,8-")
    own.add_argument("--header", choices=("yes", "no"), help="whether the first row of numbers names the columns")
    own.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, a point or a comma")
    own.add_argument("--array", help="the array of an npz file that holds the rows")
    arguments = parser.parse_args()
    columns = tuple(term.strip() for term in arguments.columns.split(",")) if arguments.columns else ()
    arguments.file_options = Options(arguments.cosine, columns, arguments.header, arguments.decimal, arguments.array)
    if arguments.file_options != files.NO_OPTIONS and set(arguments.sets or ()) <= {*datasets.NAMES, *datasets.OTHERS}:
        parser.error("--cosine, --columns, --header, --decimal and --array are for files, and --sets names none")
    if arguments.queries < 1:
        parser.error(f"--queries must be at least 1, not {arguments.queries}")
    arguments.experiments = [name for chosen in arguments.experiments for name in groups[chosen]]
    return arguments


def run(session: Session, name: str) -> int:
    """Returns the number of checks missed."""
    module, results = experiment(name), cluster.folder() / "results" / f"{name}.json"
    print(f"\n## {name}\n\n{(module.__doc__ or '').strip()}\n", flush=True)
    rows = report.print_table(module.run(session))
    report.save(results, rows)
    plots.draw(name, rows, results.parent)
    report.progress(f"{name}: saved in {results.parent}")
    return report.missed(rows)


def main() -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if sys.argv[1:2] == ["psql"]:
        with cluster.running() as server:
            return server.psql(*sys.argv[2:])
    arguments = parse_arguments()
    for source in arguments.sets or ():
        datasets.load(source, arguments.file_options)
    with cluster.running(arguments.rebuild) as server:
        session = Session(
            server, server.connect(), arguments.sets, arguments.queries, arguments.engines, arguments.file_options
        )
        tables.set_up(session.db)
        tables.install_dbin(session.db, arguments.rebuild_dbin)
        missed = sum(run(session, name) for name in arguments.experiments)
    if missed:
        print(f"\nChecks missed: {missed}")
    return 1 if missed else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except files.UnreadableFile as fault:
        sys.exit(str(fault))
