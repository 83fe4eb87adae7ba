//! Settings that several papers' experiments share, as `key=value` words.

/// DQN with a squared error and no target network.
pub const PLAIN_DQN: &str = "algo=dqn loss=squared target.every_updates=0 optimizer={kind='adam',epsilon=1e-8}";

/// The dataset's name is a placeholder: each trial makes its own.
pub const OFFLINE_PENDULUM: &str = "env=covey/DiscretePendulum-v0 dataset=steps";

/// An on-policy method on a chain. The actions change nothing there, so the policy hardly learns.
pub const ON_POLICY_CHAIN: &str =
    "hidden=[32] epochs=1 normalize_observations=false normalize_rewards=false eval={every=0,episodes=1,envs=1}";

/// A small distributional actor-critic, which is evaluated only at the end.
pub const SMALL_ACTOR_CRITIC: &str =
    "hidden=[64,64] quantiles.cosines=16 learning_rate=1e-3 warmup_steps=1000 eval.every=0 eval.probe_episodes=0";
