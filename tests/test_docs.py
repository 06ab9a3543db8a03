"""The examples of the docs run, each page's in order. Their own assertions state what they give."""

import inspect
import re
import shlex
import shutil
from pathlib import Path

import pytest
import torch

import torchpod as tp
from torchpod.cli import main
from torchpod.study.source import shipped

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
GUIDES = ("tutorial", "problems", "training", "validation", "outputs", "learning", "stepping")


def blocks_of(text, language):
    return list(re.finditer(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE))


def run_python(name):
    text, names = (ROOT / f"{name}.md").read_text(encoding="utf-8"), {"__name__": "page"}
    blocks = blocks_of(text, "python")
    assert blocks
    with torch.random.fork_rng():
        for block in blocks:
            padding = "\n" * text.count("\n", 0, block.start(1))  # for the line numbers of a traceback
            exec(compile(padding + block[1], name, "exec"), names)
    return names


def run_first_commands(text, capsys):
    """None may fail or warn, or find its model wanting."""
    for line in filter(None, blocks_of(text, "sh")[0][1].splitlines()):
        program, *words = shlex.split(line.partition(">")[0], comments=True)
        status = main(words)
        out, err = capsys.readouterr()
        assert (program, status) == ("torchpod", 0) and "warning" not in err and "The model is" not in out, (
            line
        )


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", [*(f"guide/{name}" for name in GUIDES), "reference/fields"])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_python(f"docs/{name}")


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_readme_finds_the_hot_spot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "docs/data", tmp_path / "docs/data")
    rom, out, hot, part, t = map(run_python("README").get, ("rom", "out", "hot", "part", "t"))
    fom = tp.FullModel(part)
    truth = fom.measure(fom.solve(t, {"P": tp.read_signal("docs/data/power.csv", kind="step"), "h": 60}), hot)
    error = (rom.measure(out, hot)["Tj"] - truth["Tj"]).abs().max()
    assert abs(truth["Tj"].max() - 373.5) < 0.05
    assert error < 1e-3 * (373.5 - 293)
    assert 0.5 < rom.estimate(out, hot)["Tj"].max() / error < 2


def test_the_first_study_runs_in_an_empty_folder(tmp_path, monkeypatch, capsys, no_estimates):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/guide/studies.md").read_text(encoding="utf-8")
    (tmp_path / "plate.toml").write_text(blocks_of(text, "toml")[0][1])
    run_first_commands(text, capsys)
    run_python("docs/guide/studies")


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_walk_from_another_solvers_files(tmp_path, monkeypatch, capsys, no_estimates):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/guide/other-solvers.md").read_text(encoding="utf-8")
    run_python("docs/guide/other-solvers")
    (tmp_path / "plate.toml").write_text(blocks_of(text, "toml")[0][1])
    run_first_commands(text, capsys)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_page_on_signals(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/guide/signals.md").read_text(encoding="utf-8")
    run_python("docs/guide/signals")
    (tmp_path / "heater.csv").write_text(blocks_of(text, "csv")[0][1], encoding="utf-8")
    run_first_commands(text, capsys)


@pytest.mark.long
def test_the_examples_of_solve_run_in_an_empty_folder(tmp_path, monkeypatch, capsys, no_estimates):
    monkeypatch.chdir(tmp_path)
    run_first_commands((ROOT / "docs/reference/commands.md").read_text(encoding="utf-8"), capsys)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if heading:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\]\((docs/[\w/-]+\.md)\)", (ROOT / "README.md").read_text(encoding="utf-8")))
    assert listed == {page.relative_to(ROOT).as_posix() for page in PAGES[2:]}


def test_the_gallery_has_a_row_for_every_study():
    page = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| \[?`([\w-]+)`", page, re.MULTILINE)) == sorted(shipped())


def test_the_reference_names_every_call_argument_and_flag(capsys):
    pages = "\n".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    calls = {name: getattr(tp, name) for name in tp.__all__ if name not in ("problems", "SolverError")}
    for kind in (tp.FullModel, tp.ReducedModel, tp.StateSpace, tp.Stepper):
        calls |= {f"{kind.__name__}.{name}": getattr(kind, name) for name in vars(kind) if name[0] != "_"}
    names = {name.rpartition(".")[2] for name in calls}
    for call in filter(callable, calls.values()):
        names |= set() if call is tp.ReducedModel else set(inspect.signature(call).parameters)
    for command in ("run", "solve", "export", "pod"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        names |= set(re.findall(r"--[\w-]+", capsys.readouterr().out))
    written = set(re.findall(r"-*\w[\w-]*", " ".join(re.findall(r"`([^`\n]+)`", pages))))
    assert names - written <= {"self", "forward", "extra_repr", "structure", "--help"}
