"""The kernels compile for the ARM processor of a companion computer."""

import os
import subprocess
import sys

import pytest

CROSS_COMPILE = r"""
import gc, re
import llvmlite.binding as llvm
from numba.core.dispatcher import Dispatcher
import lipflight

for adapt in ("lipnet", "hybrid", "nnet"):
    lipflight.Controller(adapt=adapt)
llvm.initialize_all_targets()
llvm.initialize_all_asmprinters()
triple = "aarch64-unknown-linux-gnu"
machine = llvm.Target.from_triple(triple).create_target_machine(cpu="cortex-a53", opt=3)
for kernel in [one for one in gc.get_objects() if isinstance(one, Dispatcher)]:
    if kernel.py_func.__module__.startswith("flight."):
        for text in kernel.inspect_llvm().values():
            module = llvm.parse_assembly(text)
            module.triple, module.data_layout = triple, str(machine.target_data)
            module.verify()
            assembly = machine.emit_assembly(module)
            # A fused multiply-add rounds differently, so a log would not replay elsewhere.
            assert not re.search(r"\b(fn?madd|fn?msub|fml[as])\b", assembly), kernel
            print(kernel.py_func.__name__, ".2d" in assembly)
"""


@pytest.mark.slow
def test_the_kernels_compile_for_aarch64_and_round_as_here(tmp_path):
    # A cached kernel keeps no code to inspect, and this processor's own features must stay out.
    fresh = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CPU_NAME": "generic"}
    done = subprocess.run(
        [sys.executable, "-c", CROSS_COMPILE],
        env=os.environ | fresh,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    is_vectorised = dict(line.split() for line in done.stdout.splitlines())
    kernels = {"_forward_pass", "_backward_pass", "_update_weights", "_learn", "_posterior_mean"}
    assert kernels <= is_vectorised.keys()
    assert is_vectorised["_jacobi_sweep"] == "True"
