import gc
import os
import tempfile

import jax
import pytest

from hybjax._compile import Member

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
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="hybjax-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["HYBJAX_CACHE"] = folder.name


def pytest_addoption(parser):
    parser.addoption("--xla", action="store_true", help='run on XLA what asks for backend="auto"')


@pytest.fixture(autouse=True)
def _backend(request, monkeypatch):
    if request.config.getoption("xla"):
        plain = Member.__init__

        def on_xla(member, trace, results, backend, *rest):
            plain(member, trace, results, "xla" if backend == "auto" else backend, *rest)

        monkeypatch.setattr(Member, "__init__", on_xla)
