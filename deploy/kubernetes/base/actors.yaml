apiVersion: batch/v1
kind: Job
metadata:
  name: actors
spec:
  completionMode: Indexed
  # Change these two together.
  completions: 2
  parallelism: 2
  backoffLimitPerIndex: 1
  # One actor that has heard of the run's end speaks for all, including any that was between pods then.
  successPolicy:
    rules: [{succeededCount: 1}]
  podFailurePolicy:
    rules:
      # Bad settings.
      - {action: FailJob, onExitCodes: {operator: In, values: [2]}}
      # Pre-emption and eviction do not count as failures.
      - {action: Ignore, onPodConditions: [{type: DisruptionTarget, status: "True"}]}
  template:
    metadata:
      labels: {app.kubernetes.io/component: actor}
    spec:
      restartPolicy: Never
      containers:
        - name: actor
          image: covey:gymnasium
          args: [actor, "--learner=$(LEARNER):7070", --patience=300, --until-done]
          env:
            - {name: LEARNER, value: learner}
            - name: COVEY_WRITER_TOKEN
              valueFrom: {secretKeyRef: {name: tokens, key: writer-token}}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {cpu: "1", memory: 512Mi}
          volumeMounts: [{name: scratch, mountPath: /tmp}]
      volumes: [{name: scratch, emptyDir: {}}]
