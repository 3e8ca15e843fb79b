import gc
import os
import signal

import pytest
import torch
from botorch.acquisition.multi_objective import logei
from hypothesis import settings

from tests.support.seeds import SHIFT

settings.register_profile(
    "seeded", derandomize=not SHIFT, max_examples=40, deadline=None, database=None
)
settings.load_profile("seeded")
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that tests start
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of them compiles mfbo anew
logei._load_attempted = True  # or BoTorch compiles a C++ kernel for a minute, to save a second

DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


def pytest_collection_finish():
    gc.freeze()  # so that no collection has to walk through all that was imported


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture
def heeded_sigint():
    """A shell starts a background job with SIGINT ignored, which a study leaves as it is."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
