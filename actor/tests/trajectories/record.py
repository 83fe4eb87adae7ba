"""Record the trajectories that the built-in environments are tested against.

Run with Gymnasium installed: python actor/tests/trajectories/record.py
"""

import json
import math
from pathlib import Path

import gymnasium
import numpy as np


def sway(step, observation):
    return math.sin(step / 7)


# For each environment, rules for the action. Together they reach every limit and both endings.
RULES = {
    "CartPole-v1": [
        lambda step, o: step % 3 // 2,
        lambda step, o: int(0.1 * o[1] + o[2] + 0.5 * o[3] > 0),
        lambda step, o: int(o[2] + 0.5 * o[3] > 0.08),
    ],
    "Pendulum-v1": [lambda step, o: [2 * sway(step, o)], lambda step, o: [math.copysign(2, o[2])]],
    "Acrobot-v1": [lambda step, o: step % 3, lambda step, o: 2 * int(o[5] > 0)],
    "MountainCar-v0": [lambda step, o: step % 3, lambda step, o: 2 * int(o[1] >= 0)],
    "MountainCarContinuous-v0": [lambda step, o: [0.1 * sway(step, o)], lambda step, o: [math.copysign(1, o[1])]],
}


def exact_state(env):
    return [float(value) for value in env.unwrapped.state]


def start(env, seed):
    env.reset(seed=seed)
    return exact_state(env)


def episode(env, seed, rule):
    observation, _ = env.reset(seed=seed)
    states, steps, terminated, truncated = [], [], False, False
    while not (terminated or truncated):
        if len(steps) % 100 == 0:
            states.append(exact_state(env))
        # Sixty-fourths are exact in float32, and in the file.
        action = (np.round(np.asarray(rule(len(steps), observation)) * 64) / 64).astype(env.action_space.dtype)
        observation, reward, terminated, truncated, _ = env.step(action)
        steps.append([float(f"{value:.7g}") for value in [action.item(), reward, *observation]])
    return {"states": states, "steps": steps, "terminated": bool(terminated)}


for name, rules in RULES.items():
    env = gymnasium.make(name)
    starts = np.array([start(env, seed) for seed in range(5000)])
    recording = {
        "gymnasium": gymnasium.__version__,
        "start_ranges": np.stack([starts.min(axis=0), starts.max(axis=0)], axis=1).tolist(),
        "episodes": [episode(env, seed, rule) for seed, rule in enumerate(rules)],
    }
    Path(__file__).with_name(f"{name}.json").write_text(json.dumps(recording, separators=(",", ":")) + "\n")
    print(name, [(len(one["steps"]), one["terminated"]) for one in recording["episodes"]])
