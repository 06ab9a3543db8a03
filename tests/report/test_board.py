import math
import shlex
import shutil

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugin_util import markdown_to_safe_html
from tensorboard.plugins.hparams import metadata

import torchpod as tp
from torchpod.report.layout import columns

STUDY = r"""
description = "<b>bold</b> *stars* | $\\frac$ ``` \n# head ![x](x.png) \u001b[31m"
mesh = { box = [[0, 1], [0, 1]], cells = 4 }
parameters._k_ = 1.0
diffusion._u_ = 0.1
reaction._u_ = "_k_*_u_**2"
initial._u_ = "x*y"
time = { end = 0.5, steps = 10, rtol = 1e-6 }
training.grid._k_ = [0.5, 1.0]
validation.grid._k_ = [0.6]
reduction = { modes = 6, estimate = false }

[reference]
source = "[red]a $book$"
cells = 4
H1 = 0.125
"""
VERDICT = {"0_verdict/card", "0_verdict/error_over_time"}


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    folder = tmp_path_factory.mktemp("board")
    (folder / "a $b$.toml").write_text(STUDY)
    result = tp.run_study(folder / "a $b$.toml", logdir=folder / "logs")
    return result, EventAccumulator(result.summary["logdir"]).Reload()


def test_curves_hold_the_studys_own_figures(logged):
    result, events = logged
    (row,) = result.summary["validation"]

    def curve(tag):
        return [10**event.value for event in events.Scalars(tag)]

    np.testing.assert_allclose(curve("log10_singular_value")[:6], result.rom.singular_values[:6], rtol=1e-5)
    for norm in ("H1", "L2"):
        kinds = ("model", "projection", "model_minus_projection")
        model, projection, gap = (curve(f"log10_error_over_time/{norm}_{kind}") for kind in kinds)
        assert (max(model), max(projection)) == pytest.approx(
            (row[norm], row[f"projection_{norm}"]), rel=1e-5
        )
        if norm == "H1":  # the projection is orthogonal in this product
            assert model[-1] == pytest.approx(math.hypot(projection[-1], gap[-1]), rel=1e-5)
        against_modes = curve(f"log10_error_against_modes/{norm}_model")
        assert against_modes == pytest.approx([entry[norm] for entry in row["by_modes"]], rel=1e-5)
        assert events.Scalars(f"result/{norm}")[0].value == pytest.approx(row[norm], rel=1e-6)


def test_figures_and_hyperparameters_are_in_the_same_run(logged):
    events = logged[1]
    names = ("singular_values", "error_against_parameter", "error_against_modes", "error_over_time", "fields")
    assert set(events.Tags()["images"]) == {f"figures/{name}" for name in names} | VERDICT
    content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    settings = metadata.parse_session_start_info_plugin_data(content).hparams
    assert (settings["modes"].number_value, settings["study"].string_value) == (6, "a $b$")


def test_the_users_text_stays_text(logged):
    result, events = logged
    html = markdown_to_safe_html(events.Tensors("report/text_summary")[0].tensor_proto.string_val[0])
    assert html.startswith("<pre><code>") and html.count("<") == 4
    assert "&lt;b&gt;bold&lt;/b&gt; *stars*" in html
    assert "\x1b" not in str(result) and "\n# head" not in str(result)


def test_published_figures_stand_under_the_measured_ones(logged):
    lines = str(logged[0]).splitlines()
    index = next(k for k, line in enumerate(lines) if line.startswith("_k_=0.6 (unseen)"))
    assert lines[index + 1].split() == ["[red]a", "$book$", "1.2500e-01", "-", "-", "-"]


def test_the_printed_command_is_found_without_activating_the_environment(logged, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    _, program, *_ = shlex.split(str(logged[0]).splitlines()[-1])
    assert shutil.which(program)


def test_columns_align_wide_and_combining_characters():
    assert columns([("温度", 1), ("e\u0301", 22)]) == "温度   1\ne\u0301     22"
