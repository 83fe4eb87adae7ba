"""Time a run of Stable-Baselines3, its contrib package or SBX, and print its updates per second, or for PPO its steps.

Usage: peer_learner.py LIBRARY ALGORITHM STEPS. Warm-up and JAX's compilation are not timed.
The algorithm `lstm-N` is PPO with an LSTM of N units, and `atari` is DQN on Breakout.
"""

import importlib
import sys
import time
from typing import Any

WARMUP_STEPS = 1000
SETTLING_STEPS = 10
# Where the schedule of DQN's paper ends, and where a run spends most of its time.
ATARI_EPSILON = 0.1


def breakout() -> Any:
    """The game with the preprocessing that covey gives it."""
    gymnasium = importlib.import_module("gymnasium")
    gymnasium.register_envs(importlib.import_module("ale_py"))
    game = gymnasium.wrappers.AtariPreprocessing(gymnasium.make("ALE/Breakout-v5", frameskip=1))
    return gymnasium.wrappers.FrameStackObservation(game, 4)


def model_of(library: Any, algorithm: str) -> Any:
    shared = {"learning_starts": WARMUP_STEPS, "train_freq": 1, "seed": 0, "device": "cpu"}
    if algorithm == "atari":
        shared |= {"train_freq": 4, "exploration_initial_eps": ATARI_EPSILON, "exploration_final_eps": ATARI_EPSILON}
        return library.DQN("CnnPolicy", breakout(), batch_size=32, buffer_size=20_000, **shared)
    if algorithm == "dqn":
        sizes = {"net_arch": [64, 64]}
        return library.DQN("MlpPolicy", "CartPole-v1", batch_size=32, gradient_steps=1, policy_kwargs=sizes, **shared)
    policy: dict[str, Any] = {"net_arch": [256, 256]}
    if algorithm == "tqc":
        policy |= {"n_critics": 2, "n_quantiles": 25}
        return library.TQC("MlpPolicy", "HalfCheetah-v5", batch_size=256, policy_kwargs=policy, **shared)
    if algorithm == "redq":
        policy["n_critics"] = 10
        shared |= {"gradient_steps": 20, "policy_delay": 20}
    return library.SAC("MlpPolicy", "HalfCheetah-v5", batch_size=256, policy_kwargs=policy, **shared)


def ppo_model(library: Any, algorithm: str) -> Any:
    if algorithm == "ppo":
        return library.PPO("MlpPolicy", "CartPole-v1", seed=0, device="cpu")
    # One LSTM serves the policy and the critic, as in covey. Here the critic sends it no gradient, which is less work.
    memory = {
        "lstm_hidden_size": int(algorithm.removeprefix("lstm-")),
        "shared_lstm": True,
        "enable_critic_lstm": False,
    }
    return library.RecurrentPPO("MlpLstmPolicy", "CartPole-v1", policy_kwargs=memory, seed=0, device="cpu")


def ppo_steps_per_second(model: Any, steps: int) -> float:
    model.learn(model.n_steps)
    started = time.perf_counter()
    model.learn(steps, reset_num_timesteps=False)
    return steps / (time.perf_counter() - started)


def main(library: str, algorithm: str, steps: int) -> None:
    if algorithm == "ppo" or algorithm.startswith("lstm-"):
        return print(ppo_steps_per_second(ppo_model(importlib.import_module(library), algorithm), steps))
    model = model_of(importlib.import_module(library), algorithm)
    model.learn(WARMUP_STEPS + SETTLING_STEPS)
    started, updates = time.perf_counter(), model._n_updates
    model.learn(steps, reset_num_timesteps=False)
    # Acting waits for any update that JAX still has queued.
    model.predict(model.observation_space.sample())
    print((model._n_updates - updates) / (time.perf_counter() - started))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
