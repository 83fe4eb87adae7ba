"""The suite's results, as a file of JSON lines and as a Markdown table."""

import json
import statistics
from dataclasses import asdict, dataclass
from pathlib import Path

from tasks import TASKS

RECORD = Path(__file__).resolve().parent.parent / "recorded/suite/results.jsonl"
SEEDS_IN_A_CELL = 3


@dataclass(frozen=True)
class Trial:
    method: str
    task: str
    units: str
    seed: int


@dataclass(frozen=True)
class Result:
    score: float
    mean_return: float


def append(record: Path, trial: Trial, result: Result) -> None:
    with record.open("a") as lines:
        lines.write(json.dumps({**asdict(trial), **asdict(result)}) + "\n")


def read(record: Path) -> dict[Trial, Result]:
    """A trial that was made again has its latest result."""
    results = {}
    for line in map(json.loads, record.read_text().splitlines() if record.exists() else []):
        trial = Trial(line["method"], line["task"], line["units"], line["seed"])
        results[trial] = Result(line["score"], line["mean_return"])
    return results


def table(results: dict[Trial, Result]) -> str:
    """Tasks against methods, with whichever are more running down the page."""
    cells: dict[tuple[str, str, str], list[Result]] = {}
    for trial, result in results.items():
        cells.setdefault((trial.task, trial.method, trial.units), []).append(result)
    arms = sorted({(method, units) for _, method, units in cells}, key=lambda arm: (arm[0] != "auto", arm[::-1]))
    tasks = [task for task in TASKS if any(trial.task == task.name for trial in results)]

    headings = [f"`{method}`" + (", scrambled" if units == "scrambled" else "") for method, units in arms]
    rows = [["task", "steps", *headings]]
    for task in tasks:
        rows.append([task.name, f"{task.steps:,}", *(_cell(cells.get((task.name, *arm), [])) for arm in arms)])
    if len(arms) > len(tasks):
        rows = [list(column) for column in zip(*rows, strict=True)]
    rows.insert(1, ["---"] * len(rows[0]))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _cell(results: list[Result]) -> str:
    """The median score, and the number of seeds if that is not the usual one."""
    if not results:
        return ""
    score = f"{statistics.median(result.score for result in results):.2f}"
    seeds = "1 seed" if len(results) == 1 else f"{len(results)} seeds"
    return score if len(results) == SEEDS_IN_A_CELL else f"{score} ({seeds})"
