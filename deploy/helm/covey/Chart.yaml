apiVersion: v2
name: covey
description: One reinforcement-learning run, with its learner, replay shards and actors
version: 0.1.0
appVersion: 0.1.0
# The Jobs' success and failure policies need this.
kubeVersion: ">=1.33.0-0"
