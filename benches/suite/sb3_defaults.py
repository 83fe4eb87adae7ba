"""Train Stable-Baselines3 with its defaults, and print the mean return and the seconds that training took.

Usage: sb3_defaults.py sb3|sb3-ppo ENV STEPS SEED EPISODES
ENV is an id with its version, or module:Class. Under `sb3` the method is DQN for discrete actions, and otherwise SAC.
"""

import importlib
import sys
import time

import gymnasium
from baselines import mean_return
from gymnasium.envs.registration import EnvSpec


def main(method: str, env_id: str, steps: str, seed: str, episodes: str) -> None:
    launched = time.perf_counter()
    library = importlib.import_module("stable_baselines3")
    env = gymnasium.make(env_id if "-v" in env_id else EnvSpec("Own", entry_point=env_id))
    off_policy = library.DQN if isinstance(env.action_space, gymnasium.spaces.Discrete) else library.SAC
    algorithm = library.PPO if method == "sb3-ppo" else off_policy
    model = algorithm("MlpPolicy", env, seed=int(seed), device="cpu").learn(int(steps))
    seconds = time.perf_counter() - launched
    print(
        mean_return(env, lambda observation: model.predict(observation, deterministic=True)[0], int(episodes)), seconds
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
