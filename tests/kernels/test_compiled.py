"""Loops come from the cache without the compiler, and are still compiled for new types."""

import subprocess
import sys

SCRIPT = """
import sys
import numpy as np
from distimg.kernels.compiled import compiled

@compiled
def doubled(values):
    return 2 * np.abs(values)

for kind in sys.argv[1:]:
    print(doubled(np.array([-2], kind))[0] == 4, "numba.np.linalg" in sys.modules)
"""


def test_a_cached_loop_needs_no_compiler(tmp_path):
    (script := tmp_path / "loop.py").write_text(SCRIPT)

    def run(*kinds):
        return subprocess.check_output([sys.executable, script, *kinds], text=True).splitlines()

    assert run("f4") == ["True True"]
    assert run("f4", "c16") == ["True False", "True True"]
