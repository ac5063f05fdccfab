"""Measures dbin through SQL on real data. Exits with status 1 when a check is missed."""

import argparse
import signal
import sys

from bench import cluster, datasets, report, tables
from bench.experiments import ball, confidence, exactness, prepare, promise, scanned, speed
from bench.session import Session

CHECKS = (ball, promise, exactness, confidence, scanned, speed)
EXPERIMENTS = {module.__name__.rpartition(".")[2]: module for module in (prepare, *CHECKS)}


def parse_arguments() -> argparse.Namespace:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--sets", nargs="+", choices=datasets.NAMES, default=datasets.NAMES)
    common.add_argument("--queries", type=int, default=datasets.QUERIES, help="use only the first so many")
    common.add_argument("--rebuild", action="store_true", help="first discard every table and index of the cluster")
    common.add_argument("--rebuild-dbin", action="store_true", help="first discard dbin's tables, but not the peers'")

    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("all", parents=[common], help="Runs every check.").set_defaults(experiments=CHECKS)
    for name, module in EXPERIMENTS.items():
        command = commands.add_parser(name, parents=[common], help=(module.__doc__ or "").splitlines()[0])
        command.set_defaults(experiments=[module])
    psql = commands.add_parser("psql", help="Opens psql on the benchmark's cluster, with any further arguments.")
    psql.set_defaults(rebuild=False)

    arguments, rest = parser.parse_known_args()
    if rest and arguments.command != "psql":
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    arguments.rest = rest
    return arguments


def main() -> int:
    arguments = parse_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with cluster.running(arguments.rebuild) as server, server.connect() as db:
        tables.set_up(db)
        if arguments.command == "psql":
            return server.psql(*arguments.rest)
        if arguments.rebuild_dbin:
            tables.drop_dbin(db)
        if arguments.command != "prepare":
            tables.install_dbin(db)
        session = Session(server, db, arguments.sets, arguments.queries)
        missed = 0
        for experiment in arguments.experiments:
            name = experiment.__name__.rpartition(".")[2]
            print(f"\n## {name}\n\n{experiment.__doc__.strip()}\n", flush=True)
            rows = report.print_table(experiment.run(session))
            results = cluster.folder() / "results" / f"{name}.json"
            report.save(results, rows)
            report.progress(f"{name}: saved in {results}")
            missed += report.missed(rows)
    if missed:
        print(f"\nChecks missed: {missed}")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
