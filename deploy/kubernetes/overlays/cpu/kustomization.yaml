apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../base]
patches:
  # The learner starts a thread for each CPU of its limit.
  - target: {kind: Job, name: learner}
    patch: |-
      - {op: replace, path: /spec/template/spec/containers/0/resources/requests/cpu, value: "2"}
      - {op: replace, path: /spec/template/spec/containers/0/resources/limits/cpu, value: "2"}
