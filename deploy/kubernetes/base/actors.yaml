# ../generate writes this from the Helm chart. Make changes there.
---
apiVersion: batch/v1
kind: Job
metadata:
  name: actors
  labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "default"}
spec:
  completionMode: Indexed
  # Change these two together.
  completions: 2
  parallelism: 2
  # Each long absence of the learner costs an actor one of these.
  backoffLimitPerIndex: 6
  # One actor that has heard of the run's end speaks for all, including any that was between pods then.
  successPolicy:
    rules: [{succeededCount: 1}]
  podFailurePolicy:
    rules:
      # Bad settings.
      - {action: FailJob, onExitCodes: {operator: In, values: [2]}}
      # An orderly stop, a pre-emption and an eviction do not count as failures.
      - {action: Ignore, onExitCodes: {operator: In, values: [143]}}
      - {action: Ignore, onPodConditions: [{type: DisruptionTarget, status: "True"}]}
  template:
    metadata:
      labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "default", app.kubernetes.io/component: actor}
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: actor
          image: "covey:gymnasium"
          imagePullPolicy: IfNotPresent
          resources: {"limits":{"cpu":"1","memory":"512Mi"},"requests":{"cpu":"500m","memory":"512Mi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          args:
            - actor
            - --learner=$(LEARNER):7070
            - --patience=300
            - --start-patience=86400
            - --until-done
            - --stop-status=143
          env:
            - {name: LEARNER, value: learner}
            - name: COVEY_WRITER_TOKEN
              valueFrom: {secretKeyRef: {name: "tokens", key: writer-token}}
            - {name: HOME, value: /tmp}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            - {name: code, mountPath: /env}
      volumes:
        - {name: scratch, emptyDir: {}}
        - {name: code, configMap: {name: code}}
