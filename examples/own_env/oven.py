"""A whole environment of one's own: keep an oven at the temperature that each batch needs, in kelvin and watts.

covey check oven.py
covey train --env oven.py
"""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

Array = NDArray[np.float32]

ROOM_KELVIN = 293.0
MAX_WATTS = 3000.0
JOULES_PER_KELVIN = 2000.0
STEP_SECONDS = 20.0
STEPS_PER_BATCH = 50


class Oven(gymnasium.Env[Array, Array]):
    def __init__(self, leak_watts_per_kelvin: float = 8.0) -> None:
        # The oven's temperature, and the one that the batch needs.
        self.observation_space = spaces.Box(0.0, 1000.0, (2,))
        self.action_space = spaces.Box(0.0, MAX_WATTS, (1,))
        self.leak = leak_watts_per_kelvin
        self.kelvin = ROOM_KELVIN
        self.wanted_kelvin = ROOM_KELVIN
        self.steps = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self.kelvin = self.np_random.uniform(380.0, 480.0)
        self.wanted_kelvin = self.np_random.uniform(400.0, 520.0)
        self.steps = 0
        return self.observe(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        watts = float(action[0])
        self.kelvin += (watts - self.leak * (self.kelvin - ROOM_KELVIN)) * STEP_SECONDS / JOULES_PER_KELVIN
        self.steps += 1
        error = abs(self.kelvin - self.wanted_kelvin)
        # The batch's time is up, but nothing has gone wrong, so the episode is truncated and not terminated.
        truncated = self.steps == STEPS_PER_BATCH
        # covey logs the numbers in `info`, and the share of episodes that end in success.
        info = {"error_kelvin": error, "watts": watts, "is_success": error < 3.0}
        return self.observe(), -error, False, truncated, info

    def observe(self) -> Array:
        return np.array([self.kelvin, self.wanted_kelvin], np.float32)
