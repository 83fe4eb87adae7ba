---
apiVersion: batch/v1
kind: Job
metadata:
  name: "JOB"
  labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "SWEEP"}
  annotations: {covey/run: VALUE}
spec:
  backoffLimit: 2
  podReplacementPolicy: Failed
  podFailurePolicy:
    rules:
      - {action: FailJob, onExitCodes: {operator: In, values: [2]}}
      - {action: Ignore, onExitCodes: {operator: In, values: [143]}}
      - {action: Ignore, onPodConditions: [{type: DisruptionTarget, status: "True"}]}
  template:
    metadata:
      labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "SWEEP"}
    spec:
      restartPolicy: Never
      terminationGracePeriodSeconds: 60
      POD
      containers:
        - name: run
          image: VALUE
          args: VALUE
          CONTAINER
          resources:
            limits: VALUE
          volumeMounts:
            - {name: runs, mountPath: /data}
            - {name: scratch, mountPath: /tmp}
            - {name: code, mountPath: /env}
      volumes:
        - {name: runs, persistentVolumeClaim: {claimName: "CLAIM"}}
        - {name: scratch, emptyDir: {}}
        - VALUE
