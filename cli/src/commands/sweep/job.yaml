---
apiVersion: batch/v1
kind: Job
metadata:
  name: "SWEEP-CHECKSUM"
  labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "SWEEP"}
  annotations: {covey/run: VALUE}
spec:
  backoffLimit: 2
  podReplacementPolicy: Failed
  podFailurePolicy:
    rules:
      - {action: FailJob, onExitCodes: {operator: In, values: [2]}}
      - {action: Ignore, onPodConditions: [{type: DisruptionTarget, status: "True"}]}
  template:
    metadata:
      labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "SWEEP"}
    spec:
      restartPolicy: Never
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: run
          image: VALUE
          args: VALUE
          env: [{name: HOME, value: /tmp}]
          resources:
            limits: VALUE
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: [{name: runs, mountPath: /data}, {name: scratch, mountPath: /tmp}]
      volumes:
        - {name: runs, persistentVolumeClaim: {claimName: "SWEEP"}}
        - {name: scratch, emptyDir: {}}
