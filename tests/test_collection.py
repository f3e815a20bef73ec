"""pytest-xdist stops unless all its workers collect the same ids in the same order."""

import os
import subprocess
import sys
from pathlib import Path

COLLECT = """
import sys, time, pytest
now = time.time
time.time = lambda: now() + int(sys.argv[1]) * 40_000_001
sys.exit(pytest.main(["--collect-only", "-q", "--assert=plain", "-p", "no:cacheprovider"]))
"""


def collect_twice(root, scratch):
    """The ids from two processes that differ in clock, hash seed, addresses and temporary folder."""
    processes = []
    for number in "12":
        (scratch / number).mkdir()
        changes = {"PYTHONHASHSEED": number, "TMPDIR": str(scratch / number), "PYTEST_ADDOPTS": ""}
        command = [sys.executable, "-c", COLLECT, number]
        processes.append(
            subprocess.Popen(command, cwd=root, env=os.environ | changes, stdout=subprocess.PIPE, text=True)
        )
    outputs = [process.communicate()[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0], outputs
    return [[line for line in output.splitlines() if "::" in line] for output in outputs]


def test_ids_are_the_same_in_every_process(tmp_path):
    first, second = collect_twice(Path(__file__).parents[1], tmp_path)
    assert first and first == second


def test_unstable_ids_are_seen(tmp_path):
    kinds = {"clock": "[time.time()]", "order": "list(set('abcdefgh'))", "path": "[tempfile.gettempdir()]"}
    tests = [f"@pytest.mark.parametrize('x', {x})\ndef test_{kind}(x): ...\n" for kind, x in kinds.items()]
    (tmp_path / "test_unstable.py").write_text("import tempfile, time, pytest\n" + "".join(tests))
    ids = collect_twice(tmp_path, tmp_path)
    for kind in kinds:
        first, second = ([name for name in names if kind in name] for names in ids)
        assert first != second
