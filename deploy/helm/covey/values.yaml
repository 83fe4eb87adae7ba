image:
  repository: covey
  tag: gymnasium
  # A digest, such as sha256:..., takes the place of the tag.
  digest: ""
  pullPolicy: IfNotPresent
  # The names of Secrets for a private registry.
  pullSecrets: []

# The run's settings, with the keys of config.toml. For example: {algo: redq, env: Hopper-v5, eval: {every: 5000}}.
settings: {}

# Your own environment: --set-file code.file=oven.py --set-file code.requirements=requirements.txt
code:
  file: ""
  # The class, function or id in that file, if it has more than one.
  name: ""
  requirements: ""

# Further variables for the learner and the actors, as in a container's `env`, such as PIP_INDEX_URL.
extraEnv: []

# The cluster's default, if this is empty.
storageClass: ""

learner:
  # It starts a thread for each CPU of its limit.
  resources:
    requests: {cpu: "2", memory: 2Gi}
    limits: {cpu: "2", memory: 2Gi}
  storage: 4Gi
  nodeSelector: {}
  tolerations: []
  affinity: {}

# An NVIDIA GPU for the learner, which then has this image and these resources.
gpu:
  enabled: false
  tag: cuda
  digest: ""
  runtimeClassName: ""
  resources:
    requests: {cpu: "2", memory: 8Gi}
    limits: {cpu: "4", memory: 8Gi, nvidia.com/gpu: 1}

actors:
  # With 0, only your own clients feed the run.
  count: 2
  resources:
    requests: {cpu: 500m, memory: 512Mi}
    limits: {cpu: "1", memory: 512Mi}
  nodeSelector: {}
  tolerations: []
  affinity: {}

replay:
  # It cannot change once the run has begun.
  count: 2
  resources:
    requests: {cpu: 250m, memory: 1Gi}
    limits: {cpu: "1", memory: 1Gi}
  storage: 4Gi
  nodeSelector: {}
  tolerations: []
  affinity: {}

# A Secret with the keys `token` and `writer-token`. If this is empty, the chart makes one, and keeps it on upgrades.
existingSecret: ""

# A Secret with the keys tls.crt, tls.key and ca.crt, as cert-manager makes. With one, every call goes over TLS.
tlsSecret: ""

networkPolicy:
  enabled: true

prometheus:
  # Make a PodMonitor, for the Prometheus Operator, that scrapes the learner and the shards.
  podMonitor: false
  # The labels by which your Prometheus selects PodMonitors.
  labels: {}
  interval: 30s
  # The NetworkPolicy lets in every pod of this namespace.
  namespace: ""
