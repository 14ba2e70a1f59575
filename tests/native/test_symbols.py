"""A routine of SciPy's is called only if it has the signature that a kernel expects."""

import ctypes

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import cython_lapack

from hybjax._native import symbols
from tests.native.harness import natively

# A capsule keeps only a pointer to its name.
WIDE = b"void (char *, int64_t *, int64_t *, __pyx_t_5scipy_6linalg_13cython_lapack_d *, int64_t *)"


@pytest.fixture
def wide_lapack(monkeypatch):
    """As in a SciPy with 64-bit integers, but a call of this `dgesdd` would abort."""
    kind = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    capsule = kind(("PyCapsule_New", ctypes.pythonapi))(ctypes.CDLL(None).abort, WIDE, None)
    monkeypatch.setitem(cython_lapack.__pyx_capi__, "dgesdd", capsule)
    symbols.address.cache_clear()
    yield
    symbols.address.cache_clear()


def test_this_scipy_has_the_usual_lapack():
    assert symbols.lapack("dgesdd") and symbols.lapack("sgesdd")


def test_a_kernel_does_without_a_lapack_of_wide_integers(wide_lapack):
    assert symbols.lapack("dgesdd") is None
    matrix = np.array([[3.0, 0.0, 1.0], [4.0, 5.0, -2.0]])
    np.testing.assert_allclose(natively(jnp.linalg.pinv, matrix), np.linalg.pinv(matrix), 1e-13)
