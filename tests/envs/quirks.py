"""One small task, with each of the oddities that real environments have.

The best return is 0, and random play earns about -6.7.
"""

import fcntl
import multiprocessing
import os
import random
import subprocess
import time

import gymnasium
import numpy as np
from gymnasium import spaces, wrappers


def jot(file, *words):
    with open(file, "a") as lines:
        print(*words, file=lines)


class Echo(gymnasium.Env):
    """Answer with the number that is shown, plus `bias`."""

    observation_space = spaces.Box(-1, 1, (1,))
    action_space = spaces.Box(-1, 1, (1,))

    def __init__(self, bias=0.0):
        self.bias = bias

    def pick(self):
        return self.np_random.uniform(-1, 1)

    def show(self):
        self.shown = self.pick()
        return np.float32([self.shown])

    def error(self, action):
        return abs(float(action[0]) - self.shown - self.bias)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.show(), {}

    def step(self, action):
        reward = -self.error(action)
        return self.show(), reward, False, False, {}


class Shared(Echo):
    """Its state belongs to the process."""

    def show(self):
        Shared.shown = self.pick()
        return np.float32([Shared.shown])


class Located(Echo):
    """Says which process each copy plays in."""

    def __init__(self, sleep=0.0):
        super().__init__()
        self.sleep = sleep

    def reset(self, *, seed=None, options=None):
        jot("processes.txt", os.getpid())
        return super().reset(seed=seed)

    def step(self, action):
        time.sleep(self.sleep)
        return super().step(action)


class OneSeat(Echo):
    def __init__(self, when="init"):
        super().__init__()
        self.seat = open("seat.lock", "w")
        if when == "init":
            self.sit()

    def sit(self):
        fcntl.flock(self.seat, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def reset(self, *, seed=None, options=None):
        self.sit()
        return super().reset(seed=seed)


class Launcher(Echo):
    """Owns a process, which `close` takes its time to end."""

    def __init__(self, seconds=0.4, fails=False):
        super().__init__()
        self.seconds, self.fails = seconds, fails
        self.child = subprocess.Popen(["cat"], stdin=subprocess.PIPE)
        jot("opened.txt", self.child.pid)

    def step(self, action):
        if self.fails:
            time.sleep(3600)
        return super().step(action)

    def close(self):
        time.sleep(self.seconds)
        self.child.communicate()
        jot("closed.txt", self.child.pid)


class Pooled(Echo):
    def __init__(self):
        super().__init__()
        self.pool = multiprocessing.get_context("spawn").Pool(1)

    def error(self, action):
        return self.pool.apply(abs, (float(action[0]) - self.shown,))

    def close(self):
        self.pool.terminate()


class Mortal(gymnasium.Env):
    """Counts to 10, paying 1 a step, and fails at its 105th step."""

    observation_space = spaces.Box(0, 10, (1,))
    action_space = spaces.Discrete(2)

    def __init__(self, how="raise"):
        self.how, self.age = how, 0

    def reset(self, *, seed=None, options=None):
        self.count = 0
        return np.float32([0]), {}

    def step(self, action):
        self.age += 1
        if self.age == 105:
            if self.how == "crash":
                os._exit(9)
            raise ConnectionError("lost the simulator")
        self.count += 1
        return np.float32([self.count]), 1.0, self.count == 10, False, {}


class Unseeded(Echo):
    """Draws from both global generators, also as it is made."""

    def __init__(self):
        super().__init__(bias=random.uniform(0, 0.1))

    def pick(self):
        return (random.uniform(-1, 1) + np.random.uniform(-1, 1)) / 2


class FourAnswers(Echo):
    def step(self, action):
        observation, reward, done, _, info = super().step(action)
        return observation, reward, done, info


class NoSeed(FourAnswers):
    def reset(self):
        return super().reset()[0]


class Widest(Echo):
    def __init__(self, dtype="float32"):
        super().__init__()
        limits = np.finfo(dtype) if dtype.startswith("float") else np.iinfo(dtype)
        self.action_space = spaces.Box(0, limits.max, (1,), dtype)


class Whole(Echo):
    action_space = spaces.Box(0, 4, (1,), np.int32)

    def pick(self):
        return self.np_random.integers(5) / 2 - 1

    def error(self, action):
        assert self.action_space.contains(action), action
        return abs(action[0] / 2 - 1 - self.shown)


class Talkative(Echo):
    def __init__(self, keys=0):
        super().__init__()
        self.extra = {f"extra {number}": 1 for number in range(keys)}

    def step(self, action):
        hit = self.error(action) < 0.2
        info = {"is_success": hit, "seven": np.float32([7]), "parts": {"<b>two</b>": 2}, "name": "x", "nan": np.nan}
        return *super().step(action)[:4], {**info, 'my_return_\n"': 3, **self.extra}


class Briefed(Echo):
    observation_space = spaces.Dict(number=Echo.observation_space, mission=spaces.Text(20))

    def show(self):
        return {"number": super().show(), "mission": "repeat"}


class TwoRewards(Echo):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, np.array([reward, 1.0]), *rest


class Weighed(gymnasium.RewardWrapper):
    def __init__(self, env, weights: np.ndarray):
        super().__init__(env)
        self.weights = weights.reshape(1, -1)

    def reward(self, reward):
        return (self.weights @ reward).item()


class Toll(gymnasium.Env):
    """A goal task. Its second action only costs, and `compute_reward` reads that cost from `info`."""

    observation_space = spaces.Dict({name: spaces.Box(-1, 1, (1,)) for name in ["achieved_goal", "desired_goal"]})
    action_space = spaces.Box(-1, 1, (2,))

    def compute_reward(self, achieved, desired, info):
        return -abs(achieved - desired).item() - info.get("toll", 0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at, self.goal = self.np_random.uniform(-1, 1, (2, 1))
        return {"achieved_goal": self.at, "desired_goal": self.goal}, {}

    def step(self, action):
        self.at = np.clip(self.at + action[0], -1, 1)
        reward = self.compute_reward(self.at, self.goal, {"toll": 3 * (1 + action[1])})
        return {"achieved_goal": self.at, "desired_goal": self.goal}, reward, False, False, {}


class Counter(gymnasium.Env):
    """Episode k shows 10 k, 10 k + 1 and so on, and pays what it shows. Even ones terminate and odd ones are cut."""

    observation_space = spaces.Box(0, np.inf, (1,))
    action_space = spaces.Discrete(2)

    def __init__(self, length):
        self.length, self.episode = length, -1

    def reset(self, *, seed=None, options=None):
        self.episode = 0 if seed is not None else self.episode + 1
        self.steps = 0
        return np.float32([10 * self.episode]), {}

    def step(self, action):
        self.steps += 1
        shown, is_last = 10 * self.episode + self.steps, self.steps == self.length
        is_odd = self.episode % 2 == 1
        return np.float32([shown]), shown, is_last and not is_odd, is_last and is_odd, {"is_success": is_last, "one": 1}


def counters(mode, kind="Sync"):
    vector = getattr(gymnasium.vector, f"{kind}VectorEnv")
    makers = [lambda length=length: Counter(length) for length in (2, 3, 4)]
    env = vector(makers, copy=False, autoreset_mode=mode or "NextStep")
    if not mode:
        del env.autoreset_mode
        env.metadata = {}
        env.__class__ = type("Mine", (vector,), {})
    return env


def echoes():
    return gymnasium.vector.SyncVectorEnv([lambda: wrappers.TimeLimit(Echo(), 10)] * 7)


def normalized():
    return wrappers.NormalizeReward(wrappers.NormalizeObservation(Echo()))


def clipped():
    return wrappers.TimeLimit(wrappers.ClipAction(Echo()), 10)


class Pendulum(Echo):
    """It has the name of one of Gymnasium's, and no id."""


for each in [Echo, Shared, Located, OneSeat, Launcher, Pooled, Unseeded, FourAnswers, NoSeed, Whole, Talkative, Toll]:
    gymnasium.register(f"{each.__name__}-v0", each, max_episode_steps=10)
