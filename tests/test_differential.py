"""A few rounds of the differential test. `make differential` runs it for longer."""

from collections import Counter

import pytest

from harness import folders
from harness.differential import rounds, runner
from harness.differential.script import Step


@pytest.fixture(scope="module")
def servers(server):
    with runner.servers(server.major) as servers:
        yield servers


@pytest.mark.on_every_version
def test_seeded_rounds_find_no_difference(servers):
    counts = sum((rounds.play(servers, seed, folders.checkout_cache()) for seed in range(6)), Counter())
    assert counts["succeeded"] > 1200
    assert counts["waited"] > 20


@pytest.mark.parametrize(
    ("answer", "mention"),
    [
        ("(1, 1), (3, 3)", "at tolerance 1"),
        ("(2, 2), (1, 1)", "out of order"),
        ("(1, 1), (4, 2)", "invisible"),
        ("(1, 1), (1, 1)", "repeated"),
        ("(1, 1)", "1 rows, not 2"),
    ],
)
def test_a_wrong_answer_fails_and_leaves_a_script_that_fails_again(servers, tmp_path, answer, mention):
    wrong = f"SELECT check_answer(ARRAY[{answer}]::hit[], ARRAY[(3, 3), (1, 1), (2, 2)]::hit[], 2, 0)"
    script = [Step("a", "BEGIN"), Step("b", "SELECT 1 / 0", ("22012",)), Step("a", wrong)]
    for _ in range(2):
        with pytest.raises(runner.Difference, match=mention):
            rounds.play(servers, script, tmp_path)
        [file] = tmp_path.iterdir()
        script = [Step.parse(line) for line in file.read_text().splitlines()]
    assert len(script) == 3
