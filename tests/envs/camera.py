"""A task with continuous actions that is seen only through a camera."""

import gymnasium
import numpy as np
from gymnasium import spaces


class Chase(gymnasium.Env):
    """Steer a red disc onto a green one, and keep it there for the rest of 20 steps. Each step costs their distance.

    Standing still earns about -17, and the best policy about -2.
    """

    action_space = spaces.Box(-1.0, 1.0, (2,))

    def __init__(self, pixels=48):
        self.observation_space = spaces.Box(0, 255, (pixels, pixels, 3), np.uint8)
        self.grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, pixels)] * 2), axis=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.chaser, self.target = self.np_random.uniform(-0.8, 0.8, (2, 2))
        self.steps = 0
        return self.observe(), {}

    def step(self, action):
        self.chaser = np.clip(self.chaser + 0.15 * action, -0.9, 0.9)
        self.steps += 1
        return self.observe(), -float(np.linalg.norm(self.chaser - self.target)), False, self.steps == 20, {}

    def observe(self):
        image = np.zeros(self.observation_space.shape, np.uint8)
        for channel, centre in enumerate([self.chaser, self.target]):
            image[..., channel] = 255 * (np.linalg.norm(self.grid - centre, axis=-1) < 0.2)
        return image
