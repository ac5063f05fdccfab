"""Checks that the share scanned which dbin_advise expects is within a factor of 1.5 of the measured one."""

from collections.abc import Iterator

from bench import tables
from bench.report import MET, Row
from bench.session import Session
from harness.calls import call
from harness.promise import Target

# The default target and the k that the advice is for.
TARGET, K = Target("tolerance", 0.95), 10


def run(session: Session) -> Iterator[Row]:
    for data in session.sets():
        [advice] = call(session.db, "dbin_advise", tables.plain(session.db, data).table, "v")
        measured = session.search(data, K, TARGET).share_scanned
        yield {
            "set": data.name,
            "stability": advice.stability,
            "expected, %": 100 * advice.expected_share,
            "measured, %": 100 * measured,
            "ratio": advice.expected_share / measured,
            MET: 1 / 1.5 <= advice.expected_share / measured <= 1.5,
        }
