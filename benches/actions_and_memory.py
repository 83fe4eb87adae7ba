"""Trains on the tasks of docs/actions-and-memory.md, with no settings but those shown, and prints that page's table.

    COVEY_PYTHON=PYTHON python3 benches/actions_and_memory.py [ROW...]

PYTHON needs the packages of benches/published.txt. Results are kept in benches/recorded, and only missing ones are
made. No setting was tuned on these seeds. A score is the final policy's mean return over episodes that training has
not seen, and uniformly random actions, among those allowed, play the same episodes.
"""

import json
import tempfile

from seeded_rows import ROOT, SEEDS, Record, chosen_rows, covey, recorded, train

RECORD = ROOT / "benches/recorded/actions-and-memory.jsonl"
EPISODES = 100
MEMORY = "--set memory.kind=lstm"
ROWS = {
    "dials": "--env controls:Dials --steps 100000",
    "dispatch": "--env controls:Dispatch --steps 100000",
    "taxi": "--env Taxi-v4 --steps 50000",
    "cue-ppo": f"--env controls:LateCue --steps 100000 {MEMORY}",
    "cue-r2d2": "--env controls:LateCue --steps 30000 --algo r2d2",
    "cue-no-memory": "--env controls:LateCue --steps 100000 --algo ppo",
    "blind-ppo": f"--env controls:blind_cart_pole --steps 200000 {MEMORY}",
    "blind-r2d2": "--env controls:blind_cart_pole --steps 150000 --algo r2d2",
    "blind-no-memory": "--env controls:blind_cart_pole --steps 200000 --algo ppo",
    "spread": "--env mpe2:simple_spread_v4 --steps 300000",
    "battleship": f"--env popgym:popgym-BattleshipEasy-v0 --steps 200000 {MEMORY}",
    "motor": "--env gym_electric_motor:Finite-CC-ExtExDc-v0 --steps 30000 --set max_episode_steps=500",
}


def measure(row: str, seed: int) -> Record:
    with tempfile.TemporaryDirectory() as run:
        algo = train(ROWS[row], seed, run)["algo"]
        evaluate = ["eval", run, f"--episodes={EPISODES}", f"--seed={1000 + seed}", "--json"]
        trained, random = (json.loads(covey(*evaluate, f"--set=eval.epsilon={epsilon}")) for epsilon in (0, 1))
    scores = {"trained": trained["eval_return_mean"], "random": random["eval_return_mean"]}
    return {"algo": algo, **scores, "trained_std": trained["eval_return_std"]}


def main() -> None:
    for row in chosen_rows(ROWS):
        records = [recorded(RECORD, row, seed, measure) for seed in SEEDS]
        trained = ", ".join(f"{record['trained']:.3g}" for record in records)
        random = sum(record["random"] for record in records) / len(records)
        print(f"| {row} | {records[0]['algo']} | {trained} | {random:.3g} |", flush=True)


if __name__ == "__main__":
    main()
