# A variable whose value is the name of a Service follows that name through a run's namePrefix.
nameReference:
  - kind: Service
    fieldSpecs:
      - {kind: Job, path: spec/template/spec/containers/env/value}
