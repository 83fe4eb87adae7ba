"""PettingZoo parallel environments."""

import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv


class Shifts(ParallelEnv):
    """Each agent pays 1 for each step of its shift, and observes 10 times its number plus the game's steps.

    A shift that ends before the game's fifth step ends in a terminal state, and the others are truncated then.
    """

    def __init__(self, shifts=((0, 2), (0, 5), (0, 5)), uneven=False):
        self.shifts = {f"agent_{number}": shift for number, shift in enumerate(shifts)}
        self.possible_agents = list(self.shifts)
        self.uneven = uneven

    def observation_space(self, agent):
        return spaces.Box(0, 100, (1,))

    def action_space(self, agent):
        return spaces.Discrete(3 if self.uneven and agent == "agent_1" else 2)

    def observe(self, agents):
        self.agents = [agent for agent, (start, end) in self.shifts.items() if start <= self.steps < end]
        return {agent: np.float32([10 * int(agent[-1]) + self.steps]) for agent in {*agents, *self.agents}}

    def reset(self, seed=None, options=None):
        self.steps = 0
        return self.observe([]), {}

    def step(self, actions):
        assert set(actions) == set(self.agents), (actions, self.agents)
        self.steps += 1
        terminations = {agent: self.shifts[agent][1] == self.steps < 5 for agent in actions}
        truncations = dict.fromkeys(actions, self.steps == 5)
        return self.observe(actions), dict.fromkeys(actions, -1.0), terminations, truncations, {"common": {}}


class Relay(ParallelEnv):
    """One step, in which both agents earn the share of them that repeat their own number. Action 2 is forbidden."""

    def __init__(self):
        self.possible_agents = ["left", "right"]

    def observation_space(self, agent):
        return spaces.Dict(observation=spaces.Discrete(2), action_mask=spaces.Box(0, 1, (3,), np.int8))

    def action_space(self, agent):
        return spaces.Discrete(3)

    def reset(self, seed=None, options=None):
        if seed is not None:
            self.random = np.random.default_rng(seed)
        self.agents = list(self.possible_agents)
        mask = np.int8([1, 1, 0])
        self.shown = {agent: {"observation": self.random.integers(2), "action_mask": mask} for agent in self.agents}
        return self.shown, {agent: {} for agent in self.agents}

    def step(self, actions):
        assert 2 not in actions.values()
        reward = np.mean([actions[agent] == self.shown[agent]["observation"] for agent in self.agents])
        self.agents = []
        return {}, dict.fromkeys(actions, reward), dict.fromkeys(actions, True), dict.fromkeys(actions, False), {}
