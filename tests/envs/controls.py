"""Tasks with several actions at once, action masks or hidden state. Each refuses an action that it should never get."""

import gymnasium
import numpy as np
from gymnasium import spaces


class Dials(gymnasium.Env):
    """Set each dial to the position that its gauge shows. A step earns the share that are right, so the best is 10.

    A gauge is a choice, or else a number.
    """

    def __init__(self, dials=8, positions=5, numbers=False):
        self.action_space = spaces.MultiDiscrete([positions] * dials)
        self.observation_space = spaces.Box(0, positions - 1, (dials,)) if numbers else self.action_space
        self.dials, self.positions = dials, positions

    def draw(self):
        self.wanted = self.np_random.integers(self.positions, size=self.dials)
        return self.wanted.astype(self.observation_space.dtype)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.draw(), {}

    def step(self, action):
        right = np.count_nonzero(action == self.wanted)
        self.steps += 1
        return self.draw(), right / self.dials, False, self.steps == 10, {}


class Dispatch(gymnasium.Env):
    """Send the right one of three trucks, with a load near the order's 200 to 1,800 kg. The best return is 10."""

    observation_space = spaces.Dict(depot=spaces.Discrete(3), order=spaces.Box(200, 1800, (1,)))
    action_space = spaces.Dict(truck=spaces.Discrete(3, start=1), load=spaces.Box(0, 2000, (1,)))

    def draw(self):
        order = self.np_random.uniform(200, 1800, 1).astype(np.float32)
        self.shown = {"depot": int(self.np_random.integers(3)), "order": order}
        return self.shown

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.draw(), {}

    def step(self, action):
        assert self.action_space.contains(action), action
        is_right = action["truck"] == 1 + (self.shown["depot"] + 1) % 3
        reward = is_right * max(0.0, 1 - abs(float(action["load"][0] - self.shown["order"][0])) / 1000)
        self.steps += 1
        return self.draw(), reward, False, self.steps == 10, {}


LINE = spaces.Box(-1, 1, (1,))
# An action space, and whether an action of it says "up".
ACTIONS = {
    "dials": (spaces.MultiDiscrete([[3], [2]], start=[[-1], [5]], dtype=np.int32), lambda action: action[1, 0] == 6),
    "bits": (spaces.MultiBinary([2, 4]), lambda action: action[1, 2] == 1),
    "choices": (spaces.Tuple([spaces.Discrete(2, start=7), spaces.MultiBinary(2)]), lambda action: action[0] == 8),
    "boxes": (
        spaces.Dict({"wrist.pos": spaces.Box(50, 70, (2,), np.float64), "0": spaces.Box(0, 4, (1,), np.int64)}),
        lambda action: action["wrist.pos"][1] > 60,
    ),
    "mixed": (
        spaces.Dict(push=LINE, arm=spaces.Tuple([spaces.Discrete(3), spaces.MultiDiscrete([2, 2])])),
        lambda action: action["arm"][0] == 2,
    ),
    "unbounded": (spaces.Box(np.float32([-np.inf, 100]), np.float32([np.inf, np.inf])), lambda action: action[0] > 0),
    "text": (spaces.Dict(say=spaces.Text(4)), None),
}


class Sign(gymnasium.Env):
    """One step: earn 1 by saying whether the observation is above 0, with an action of the given kind."""

    observation_space = LINE

    def __init__(self, kind):
        self.action_space, self.says_up = ACTIONS[kind]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shown = np.float32([self.np_random.choice([-1, 1]) * self.np_random.uniform(0.3, 1)])
        return self.shown, {}

    def step(self, action):
        assert self.action_space.contains(action), action
        return self.shown, float(self.says_up(action) == (self.shown[0] > 0)), True, False, {}


class Shelves(gymnasium.Env):
    """Pick twice from four shelves, of which two are open. A shelf earns its number, so the best mean is 4.67.

    It observes the picks so far, and gives its mask in one `place`. With `hands`, each picks under its own mask.
    """

    def __init__(self, place="info", hands=None, flaw=None):
        self.place, self.hands, self.flaw = place, hands, flaw
        self.action_space = spaces.MultiDiscrete([4] * hands) if hands else spaces.Discrete(4)
        self.observation_space = spaces.Discrete(3)
        if place == "observation":
            self.observation_space = spaces.Dict(
                picks=spaces.Discrete(3), action_mask=spaces.MultiBinary(4 * (hands or 1))
            )
        if place == "method":
            self.action_masks = lambda: self.open.ravel().astype(bool).tolist()

    def observe(self):
        self.open = np.int8([self.np_random.permutation([1, 1, 0, 0]) for _ in range(self.hands or 1)])
        if self.picks == 2 or (self.picks == 1 and self.flaw == "empty"):
            self.open[:] = 0
        if self.place == "observation":
            return {"picks": self.picks, "action_mask": self.open.ravel()}, {}
        if self.place != "info" or (self.picks == 1 and self.flaw == "missing"):
            return self.picks, {}
        mask = tuple(self.open) if self.hands else self.open[0]
        return self.picks, {"action_mask": mask[:3] if self.flaw == "short" else mask}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.picks = 0
        return self.observe()

    def step(self, action):
        if not all(row[shelf] for row, shelf in zip(self.open, np.ravel(action), strict=True)) and self.flaw != "short":
            raise ValueError(f"shelf {action} is closed")
        self.picks += 1
        observation, info = self.observe()
        return observation, float(np.mean(action)), self.picks == 2, False, info


def shelves_vector(place, mode):
    return gymnasium.vector.SyncVectorEnv([lambda: Shelves(place)] * 3, autoreset_mode=mode)


def signs_vector(kind):
    return gymnasium.vector.SyncVectorEnv([lambda: Sign(kind)] * 3)


class LateCue(gymnasium.Env):
    """A cue is shown once, and asked for `delay` steps later. The right answer earns 1, and a guess 0.5 on average."""

    observation_space = spaces.Box(-1, 1, (2,))
    action_space = spaces.Discrete(2)

    def __init__(self, delay=20):
        self.delay = delay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.steps = int(self.np_random.integers(2)), 0
        return np.float32([2 * self.cue - 1, 0]), {}

    def step(self, action):
        is_asked = self.steps == self.delay
        self.steps += 1
        return np.float32([0, self.steps == self.delay]), float(is_asked and action == self.cue), is_asked, False, {}


def blind_cart_pole():
    """CartPole-v1 with its two velocities zeroed."""
    env = gymnasium.make("CartPole-v1", disable_env_checker=True)
    return gymnasium.wrappers.TransformObservation(env, lambda seen: seen * np.float32([1, 0, 1, 0]), None)


class Numbered(gymnasium.Env):
    """Step t of an episode with a random number e observes 100 e + t. Episodes have 1 to 40 steps."""

    observation_space = spaces.Box(0, 2**24, (1,))
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.episode, self.steps = int(self.np_random.integers(160_000)), 0
        return np.float32([100 * self.episode]), {}

    def step(self, action):
        self.steps += 1
        return np.float32([100 * self.episode + self.steps]), 1.0, self.steps > self.episode % 40, False, {}
