"""Small, well-behaved environments, each of which checks or teaches one thing."""

import gymnasium
import numpy as np
from gymnasium import spaces


def picture(shape, dtype, bright, cue):
    image = np.zeros(shape, dtype)
    image[(slice(None),) * shape.index(max(shape)) + (slice(cue * 3, cue * 3 + 3),)] = bright
    return image


# A space, and how it shows a cue of 0, 1 or 2.
CUES = {
    "discrete": (spaces.Discrete(3, start=-5), lambda cue: cue - 5),
    "multi-discrete": (spaces.MultiDiscrete([2, 3], start=[7, 1]), lambda cue: [8, cue + 1]),
    "multi-binary": (spaces.MultiBinary(3), lambda cue: np.eye(3, dtype=np.int8)[cue]),
    "int16": (spaces.Box(-2, 2, (2, 2), np.int16), lambda cue: np.full((2, 2), 2 * cue - 2)),
    "float16": (spaces.Box(-np.inf, np.inf, (), np.float16), lambda cue: 2.0 * cue - 2),
    "image": (spaces.Box(0, 255, (9, 9, 3), np.uint8), lambda cue: picture((9, 9, 3), np.uint8, 255, cue)),
    "nested": (
        spaces.Dict(
            noise=spaces.Box(0, 1, (2,), np.float64),
            arm=spaces.Tuple([spaces.Discrete(2), spaces.Dict(camera=spaces.Box(0, 1, (1, 9, 9), np.float32))]),
        ),
        lambda cue: {"arm": (1, {"camera": picture((1, 9, 9), np.float32, 1, cue)}), "noise": [0.5, 0.25]},
    ),
}


class Cue(gymnasium.Env):
    """One step: earn 1 by playing the action that the observation shows."""

    def __init__(self, kind, continuous=False):
        self.observation_space, self.show = CUES[kind]
        self.action_space = spaces.Box(9.5, 12.5, ()) if continuous else spaces.Discrete(3, start=10)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue = int(self.np_random.integers(3))
        return self.show(self.cue), {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.show(self.cue), 1 - min(1.0, abs(float(action) - 10 - self.cue)), True, False, {}


class Recall(gymnasium.Env):
    """The cue is shown for one step and asked for in the next, so one frame is not enough."""

    observation_space = spaces.Discrete(4)
    action_space = spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.asked = int(self.np_random.integers(3)), False
        return self.cue, {}

    def step(self, action):
        done, self.asked = self.asked, True
        return 3, float(done and action == self.cue), done, False, {}


class Dial(gymnasium.Env):
    """The best action is 240 of [0, 300]. Played actions are appended to a file."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Box(0, 300, (1,))

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        assert self.action_space.contains(action)
        with open("played.txt", "a") as played:
            print(action[0], file=played)
        return np.zeros(1, np.float32), -abs(action[0] - 240) / 30, True, False, {}


class Clock(gymnasium.Env):
    """Pays 1 a step. Episodes end after two steps, by `ending`, and start in a state that pays nothing."""

    observation_space = spaces.Discrete(2)
    action_space = spaces.Discrete(2)

    def __init__(self, ending):
        self.ending = ending

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return 0, {}

    def step(self, action):
        assert self.steps < 2, "stepped after the end"
        self.steps += 1
        over = self.steps == 2
        return 1, float(over), over and self.ending != "truncated", over and self.ending != "terminated", {}


class Drift(gymnasium.Env):
    """The same numbers as clean float32, or as the assorted types that people really return."""

    action_space = spaces.Box(-1, 1, (1,))

    def __init__(self, tidy):
        self.tidy = tidy
        self.observation_space = spaces.Box(-np.inf, np.inf, (2,), np.float32 if tidy else np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.steps = self.np_random.normal(size=2), 0
        return self.observe(), {}

    def observe(self):
        if self.tidy:
            return self.state.astype(np.float32)
        print("a chatty simulator")
        return self.state if self.steps % 2 else self.state.tolist()

    def step(self, action):
        self.state, self.steps = 0.9 * self.state + action, self.steps + 1
        reward = 1.0 if self.steps == 5 else -abs(self.state[0])
        if self.tidy:
            return self.observe(), np.float32(reward), False, self.steps == 20, {}
        reward = {5: 1, 6: np.array([reward])}.get(self.steps, reward)
        return self.observe(), reward, 0, np.bool_(self.steps == 20), {}


class Slide(gymnasium.Env):
    """A goal task: slide to within 0.03 of a goal. `kind` is how it computes rewards."""

    action_space = spaces.Box(-1, 1, (1,))
    observation_space = spaces.Dict(
        {name: spaces.Box(-1, 1, (1,), np.float64) for name in ["observation", "achieved_goal", "desired_goal"]}
    )

    def __init__(self, kind="batched"):
        rules = {
            "batched": lambda at, goal, info: -1.0 * (np.abs(at - goal)[..., 0] > 0.03),
            "single": lambda at, goal, info: -float(np.linalg.norm(at - goal) > 0.03),
            "not-a-number": lambda at, goal, info: np.nan,
            "needs-info": lambda at, goal, info: info["effort"],
        }
        if kind in rules:
            self.compute_reward = rules[kind]

    def observe(self):
        return {"observation": self.at, "achieved_goal": self.at, "desired_goal": self.goal}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        (self.at, self.goal), self.steps = self.np_random.uniform(-1, 1, (2, 1)), 0
        return self.observe(), {}

    def step(self, action):
        self.at, self.steps = np.clip(self.at + 0.2 * action, -1, 1), self.steps + 1
        success = abs(self.at - self.goal)[0] <= 0.03
        return self.observe(), success - 1.0, False, self.steps == 20, {"is_success": success}


for env in [Cue, Recall, Dial, Clock, Drift, Slide]:
    gymnasium.register(f"{env.__name__}-v0", env)
