"""An environment that goes wrong, in the way that it is asked to, after some good steps."""

import os
import signal
import sys
import time

import gymnasium
import numpy as np
from gymnasium import spaces

GOOD = {"x": np.zeros(2, np.float32), "gear": 0}

FAULTS = {
    "raise": lambda: 1 / 0,
    "exit": lambda: sys.exit(3),
    "crash": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "hang": lambda: time.sleep(3600),
    "not-a-number": lambda: ({**GOOD, "x": [0, np.nan]}, 0, False, False, {}),
    "shape": lambda: ({**GOOD, "x": np.zeros(3)}, 0, False, False, {}),
    "text": lambda: ({**GOOD, "x": "fast"}, 0, False, False, {}),
    "missing": lambda: ({"gear": 0}, 0, False, False, {}),
    "range": lambda: ({**GOOD, "gear": 3}, 0, False, False, {}),
    "fraction": lambda: ({**GOOD, "gear": 0.5}, 0, False, False, {}),
    "reward": lambda: (GOOD, float("inf"), False, False, {}),
    "no-reward": lambda: (GOOD, None, False, False, {}),
    "old-api": lambda: (GOOD, 0, False, {}),
    "huge": lambda: (GOOD, 1e30, True, False, {}),
}

ACTIONS = {"unbounded": spaces.Box(-np.inf, np.inf), "multi": spaces.MultiDiscrete([2, 2])}


class Faulty(gymnasium.Env):
    def __init__(self, fault):
        self.fault, self.steps = fault, 0
        self.observation_space = spaces.Dict(x=spaces.Box(-1, 1, (2,)), gear=spaces.Discrete(3))
        self.action_space = ACTIONS.get(fault, spaces.Box(-1, 1))
        if fault == "text-space":
            self.observation_space = spaces.Text(5)

    def reset(self, *, seed=None, options=None):
        return GOOD, {}

    def step(self, action):
        self.steps += 1
        return FAULTS[self.fault]() if self.steps > 300 else (GOOD, 0, False, self.steps % 10 == 0, {})


gymnasium.register("Faulty-v0", Faulty)
