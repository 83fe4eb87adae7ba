"""A simulated arm with two joints, which must pick up a peg and carry it to a socket, and a scripted operator.

Only success is rewarded, and random actions almost never reach it.
"""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

Array = NDArray[np.float32]

STEP_SECONDS = 0.05
MAX_STEPS = 60
LINK_METRES = 0.5
MAX_RADIANS_PER_SECOND = 2.0
# The tip must come this near to the peg, and then to the socket.
REACH_METRES = 0.04
SOCKET = np.array([0.65, -0.35])
OPERATOR_METRES_PER_SECOND = 1.0


class Arm(gymnasium.Env[Array, Array]):
    def __init__(self) -> None:
        # The joints' angles, the tip's and the peg's places, and whether the peg is held.
        self.observation_space = spaces.Box(-np.inf, np.inf, (7,))
        self.action_space = spaces.Box(-MAX_RADIANS_PER_SECOND, MAX_RADIANS_PER_SECOND, (2,))
        self.angles = np.zeros(2)
        self.peg = np.zeros(2)
        self.holds_peg = False
        self.steps = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self.angles = np.array([-1.1, 2.2]) + self.np_random.uniform(-0.2, 0.2, 2)
        self.peg = np.array([0.6, 0.45]) + self.np_random.uniform(-0.1, 0.1, 2)
        self.holds_peg = False
        self.steps = 0
        return self.observe(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self.angles = np.clip(self.angles + STEP_SECONDS * action, [-2.5, 0.2], [1.5, 2.9])
        self.steps += 1
        is_at_goal = self.metres_to_goal() < REACH_METRES
        is_placed = self.holds_peg and is_at_goal
        self.holds_peg = self.holds_peg or is_at_goal
        if self.holds_peg:
            self.peg = self.tip()
        return self.observe(), float(is_placed), is_placed, self.steps == MAX_STEPS, {"is_success": is_placed}

    def observe(self) -> Array:
        return np.array([*self.angles, *self.tip(), *self.peg, self.holds_peg], np.float32)

    def links(self) -> NDArray[np.float64]:
        """A row for each link, from its joint to its end."""
        directions = np.cumsum(self.angles)
        return np.stack([LINK_METRES * np.cos(directions), LINK_METRES * np.sin(directions)], axis=1)

    def tip(self) -> NDArray[np.float64]:
        return np.asarray(self.links().sum(axis=0))

    def goal(self) -> NDArray[np.float64]:
        return SOCKET if self.holds_peg else self.peg

    def metres_to_goal(self) -> float:
        return float(np.linalg.norm(self.goal() - self.tip()))


def operate(arm: Arm, random: np.random.Generator) -> Array:
    """What a person at a joystick would do: move the tip towards the goal, with an unsteady hand."""
    speed = min(OPERATOR_METRES_PER_SECOND, arm.metres_to_goal() / STEP_SECONDS)
    velocity = speed * (arm.goal() - arm.tip()) / max(arm.metres_to_goal(), 1e-9)
    # A joint swings all that lies beyond it.
    levers = np.array([arm.tip(), arm.links()[1]])
    jacobian = np.array([-levers[:, 1], levers[:, 0]])
    joint_speeds = np.linalg.solve(jacobian, velocity) + random.normal(0.0, 0.3, 2)
    return np.asarray(np.clip(joint_speeds, -MAX_RADIANS_PER_SECOND, MAX_RADIANS_PER_SECOND), np.float32)
