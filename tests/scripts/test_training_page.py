"""The examples of docs/training.md, in order. Their own assertions state what they give."""

import re
from pathlib import Path

import pytest
import torch

PAGE = Path(__file__).parents[2] / "docs" / "training.md"


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = PAGE.read_text(encoding="utf-8"), {"__name__": "page"}
    blocks = list(re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    assert blocks
    with torch.random.fork_rng():
        for block in blocks:
            padding = "\n" * text.count(
                "\n", 0, block.start(1)
            )  # a traceback then shows the page's own lines
            exec(compile(padding + block[1], str(PAGE), "exec"), names)
