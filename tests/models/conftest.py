"""Tests on a real model and a real server. They run when BBMARK_TEST_MODELS is set."""

import os

import pytest
from servers import llama_server, models_folder

collect_ignore_glob = [] if os.environ.get("BBMARK_TEST_MODELS") else ["test_*.py"]


@pytest.fixture(scope="session")
def smollm():
    from bbmark.samplers import Transformers

    loaded = Transformers(models_folder() / "smollm2", device="cpu")
    return loaded.model, loaded.tokenizer


@pytest.fixture(scope="session")
def llama():
    with llama_server() as address:
        yield address
