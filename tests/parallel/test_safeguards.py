"""What protects a run from a wrong answer acts alike on any number of processes."""

from support import SCRIPTS, run


def test_two_ranks_refuse_and_report_what_one_does(tmp_path):
    for ranks in (1, 2):
        run(SCRIPTS / "safeguards.py", tmp_path / str(ranks), ranks=ranks)
    alone, first, second = (path.read_text() for path in sorted(tmp_path.glob("*/said-*")))
    assert "no thickness at" in alone
    assert first == second == alone
