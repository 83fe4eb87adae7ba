apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [replay.yaml, learner.yaml, actors.yaml, network-policy.yaml]
configurations: [service-names.yaml]
labels:
  - pairs: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: default}
    includeSelectors: true
configMapGenerator:
  - {name: settings, envs: [settings.env]}
  # The files of a user's own environment go here.
  - name: code
# It is empty, so no pod starts until a run adds tokens of its own. ../new-run does that.
secretGenerator:
  - name: tokens
# A Job's pod template cannot change, and a new hash in these names would change it.
generatorOptions:
  disableNameSuffixHash: true
