import pytest
from examples import pages_with_examples, run_page
from helpers import weak_marks_expected
from servers import models_folder


@weak_marks_expected
@pytest.mark.parametrize("page", pages_with_examples(needing_model=True), ids=lambda p: p.name)
def test_the_examples_run(page, llama, tmp_path, monkeypatch):
    model = (models_folder() / "smollm2").absolute()
    monkeypatch.chdir(tmp_path)
    run_page(page, llama, model)
