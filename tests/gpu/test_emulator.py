"""The emulator finds each fault that it is there to find."""

import jax
import numpy as np
import pytest

from tests.gpu.emulator import Fault, execute

DOUBLE = """
.visible .entry twice(.param .u64 x, .param .u64 y, .param .u64 workspace)
{
    ld.param.b64 %x, [x];
    ld.param.b64 %y, [y];
    mov.u32 %i, %tid.x;
    mad.wide.u32 %from, %i, 8, %x;
    mad.wide.u32 %to, %i, 8, %y;
    ld.global.nc.b64 %value, [%from];
    add.rn.f64 %value, %value, %value;
    st.global.b64 [%to], %value;
    ret;
}
"""
X = np.array([1.0, -2.5, 5e-324, 4.0])


def doubled(ptx):
    shapes = [jax.ShapeDtypeStruct((4,), np.float64), jax.ShapeDtypeStruct((0,), np.uint8)]
    return execute(ptx, 1, 4, [X], shapes)[0]


def test_it_runs_a_sound_kernel():
    assert doubled(DOUBLE).tolist() == [2.0, -5.0, 1e-323, 8.0]


@pytest.mark.parametrize(
    ("right", "wrong", "fault"),
    [
        ("[%from]", "[%from+4]", "misaligned"),
        ("[%from]", "[%from+8]", "out of bounds"),
        ("[%from]", "[%to]", "cached read"),
        ("[%to]", "[%from]", "write to an operand"),
        ("[%to]", "[%y]", "race"),
        ("st.global.b64", "st.global.b32", "unwritten"),
    ],
)
def test_it_names_a_fault(right, wrong, fault):
    with pytest.raises(Fault, match=fault):
        doubled(DOUBLE.replace(right, wrong))


@pytest.mark.parametrize("wrong", ["add.f64", "add.rn.ftz.f64", "div.approx.f64"])
def test_it_refuses_what_a_gpu_may_round_otherwise(wrong):
    with pytest.raises(NotImplementedError, match=wrong):
        doubled(DOUBLE.replace("add.rn.f64", wrong))
