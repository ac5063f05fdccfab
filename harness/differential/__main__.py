"""Runs rounds of the differential test until the time is up or one fails."""

import argparse
import random
import sys
import time
from collections import Counter
from pathlib import Path

from harness import folders
from harness.differential import rounds, runner
from harness.differential.script import Step


def main() -> None:
    parser = argparse.ArgumentParser("python -m harness.differential", description=__doc__)
    parser.add_argument("--pg", type=int, required=True, help="the PostgreSQL version, as staged by `make stage`")
    parser.add_argument("--minutes", type=float, default=20, help="0 runs one round")
    parser.add_argument("--seed", type=int, default=random.randrange(10**9), help="the first round's")
    parser.add_argument("--replay", type=Path, help="run the script that a failure left")
    arguments = parser.parse_args()
    with runner.servers(arguments.pg) as servers:
        if arguments.replay:
            script = [Step.parse(line) for line in arguments.replay.read_text().splitlines() if line]
            print(f"No difference: {dict(rounds.play(servers, script, folders.checkout_cache()))}")
            return
        end, seed, counts = time.monotonic() + 60 * arguments.minutes, arguments.seed, Counter[str]()
        while seed == arguments.seed or time.monotonic() < end:
            counts += rounds.play(servers, seed, folders.checkout_cache())
            seed += 1
        print(f"No difference in seeds {arguments.seed} to {seed - 1}: {dict(counts.most_common())}")


if __name__ == "__main__":
    try:
        main()
    except runner.Difference as difference:
        sys.exit(str(difference))
