import contextlib
import gc
import os
import signal
import tempfile

import jax
import pytest

from hybjax._compile import Member
from hybjax._native import cpu, gpu
from tests.gpu.emulator import emulating

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def _collect_only_what_the_test_made():
    """JAX keeps some 80,000 objects for each model, which the collector need not walk again."""
    yield
    gc.collect()
    gc.freeze()


def pytest_configure(config):
    """Each run begins with an empty cache, which its workers share, and leaves the user's alone."""
    # Some tests interrupt themselves, and a shell has its background jobs ignore that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="hybjax-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["HYBJAX_CACHE"] = folder.name


def pytest_collection_modifyitems(config, items):
    """A test that is marked slow is not quick, `but` for the cases that the mark names."""

    def is_quick(item):
        mark = item.get_closest_marker("slow")
        return mark is None or any(f"[{x}]" in item.name for x in mark.kwargs.get("but", ()))

    def is_chosen(item):
        return not config.getoption("slow" if is_quick(item) else "quick")

    config.hook.pytest_deselected(items=[item for item in items if not is_chosen(item)])
    items[:] = filter(is_chosen, items)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the tests marked slow")
    parser.addoption("--slow", action="store_true", help="run only those that --quick leaves out")
    parser.addoption("--xla", action="store_true", help="run on XLA, whatever a test asks for")
    parser.addoption("--emulate", action="store_true", help="run all native code as emulated PTX")
    parser.addoption("--gpu", action="store_true", help="run tests/gpu on a GPU, and not emulated")


@pytest.fixture(autouse=True)
def _emulation(request, monkeypatch):
    if request.config.getoption("emulate"):
        monkeypatch.setattr(cpu, "compile_jaxpr", gpu.compile_jaxpr)
    with emulating() if request.config.getoption("emulate") else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True)
def _backend(request, monkeypatch):
    if request.config.getoption("xla"):
        plain = Member.__init__

        def on_xla(member, trace, results, backend, *rest):
            plain(member, trace, results, "xla", *rest)

        monkeypatch.setattr(Member, "__init__", on_xla)
