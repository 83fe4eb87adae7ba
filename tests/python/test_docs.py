"""The manual's links lead somewhere, and the commands and code of the README and the tutorial work."""

import os
import re
import shlex
import sys
from pathlib import Path

import pytest
from conftest import ROOT, free_port

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
# These set up what the tests already have. tests/installs checks the installation itself.
SET_UP = ["pip install '.[gymnasium]'", "pip install onnxruntime", "tests/run"]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def links(page):
    return re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", prose(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_has_its_file_and_heading(page):
    for path, anchor in links(page):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{path}#{anchor}"


def test_the_readme_leads_to_every_page():
    assert set(PAGES) - {ROOT / path for path, _ in links(ROOT / "README.md")} == {ROOT / "README.md"}


def test_every_source_file_that_is_named_from_the_root_exists():
    named = {path for page in PAGES for path in re.findall(r"`([a-z-]+/src/[a-z_/]+\.rs)`", page.read_text())}
    assert named
    assert [path for path in named if not (ROOT / path).exists()] == []


def follow(page, sandbox):
    """Runs a page's blocks in one shell, as a reader would, and gives what they print."""
    example = (ROOT / "examples/own_env/oven.py").read_text()
    script = ["set -eu", "trap 'kill $(jobs -p) 2>/dev/null || true' EXIT"]
    text = (ROOT / page).read_text().replace("127.0.0.1:7070", f"127.0.0.1:{free_port()}")
    for number, (language, block) in enumerate(re.findall(r"^```(sh|python)\n(.*?)^```", text, re.M | re.S)):
        if language == "sh":
            script += [line.replace("cargo run --release --", "covey") for line in block.splitlines()]
        # A quotation from the example runs as part of that file.
        elif " ".join(block.split()) not in " ".join(example.split()):
            (sandbox.folder / f"block{number}.py").write_text(block)
            script.append(f"python block{number}.py")
    (sandbox.folder / "examples").symlink_to(ROOT / "examples")
    script = "\n".join(line for line in script if line not in SET_UP)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return sandbox.succeed(shlex.join(["-c", script]), program="bash", PATH=path, PYTHONPATH=str(ROOT / "python"))


def action_after(label, printed):
    return float(re.search(rf"^{label}: \[(.+)\]$", printed, re.MULTILINE)[1])


def test_the_readme_trains_the_pendulum_and_the_tank(sandbox):
    printed = follow("README.md", sandbox)
    assert float(re.search(r"^return (\S+) .* over 100 episodes; median", printed, re.MULTILINE)[1]) > -200
    assert (sandbox.folder / "pendulum.onnx").exists()
    assert action_after("at 20 litres", printed) > 4


def test_the_tutorial_leads_from_the_oven_to_three_deployed_policies(sandbox):
    printed = follow("docs/tutorial.md", sandbox)
    assert "hazards      none found" in printed
    assert sandbox.summary("runs/oven")["eval_return_mean"] > -150
    own_oven, leaky_oven = map(int, re.findall(r"over 100 episodes; .* (\d+)% succeeded", printed))
    assert own_oven > 80 and leaky_oven < 50
    assert sandbox.summary("runs/leaky")["eval_success_rate"] >= 0.7
    watts = [action_after(label, printed) for label in ["loaded", "exported", "served"]]
    assert min(watts) > 2700 and max(watts) - min(watts) < 0.1
