# ../generate writes this from the Helm chart. Make changes there.
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: run
  labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "default"}
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: "4Gi"}
---
apiVersion: v1
kind: Service
metadata:
  name: learner
  labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "default"}
spec:
  selector: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "default", app.kubernetes.io/component: learner}
  ports: [{name: grpc, port: 7070}]
---
# Each new pod resumes from the newest checkpoint on the claim.
apiVersion: batch/v1
kind: Job
metadata:
  name: learner
  labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "default"}
spec:
  backoffLimit: 2
  # The old pod holds the run folder until it has written its checkpoint.
  podReplacementPolicy: Failed
  podFailurePolicy:
    rules:
      # Bad settings.
      - {action: FailJob, onExitCodes: {operator: In, values: [2]}}
      # An orderly stop, a pre-emption and an eviction do not count as failures.
      - {action: Ignore, onExitCodes: {operator: In, values: [143]}}
      - {action: Ignore, onPodConditions: [{type: DisruptionTarget, status: "True"}]}
  template:
    metadata:
      labels: {app.kubernetes.io/name: covey, app.kubernetes.io/instance: "default", app.kubernetes.io/component: learner}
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
        - name: learner
          image: "covey:gymnasium"
          imagePullPolicy: IfNotPresent
          resources: {"limits":{"cpu":"1","memory":"2Gi"},"requests":{"cpu":"1","memory":"2Gi"}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          args:
            - learner
            - --listen=0.0.0.0:7070
            - --replay=$(REPLAY)-0.$(REPLAY):7071,$(REPLAY)-1.$(REPLAY):7071
            - --out=/data/run
            - --patience=300
            - --stop-status=143
            - --linger=300
            - --leave-results
          envFrom: [{configMapRef: {name: settings}}]
          env:
            - {name: REPLAY, value: replay}
            - {name: HOME, value: /tmp}
            - name: COVEY_TOKEN
              valueFrom: {secretKeyRef: {name: "tokens", key: token}}
            - name: COVEY_WRITER_TOKEN
              valueFrom: {secretKeyRef: {name: "tokens", key: writer-token}}
          ports: [{name: grpc, containerPort: 7070}]
          startupProbe: {grpc: {port: 7070}, periodSeconds: 2, failureThreshold: 900}
          readinessProbe: {grpc: {port: 7070}, periodSeconds: 5, timeoutSeconds: 5}
          livenessProbe: {grpc: {port: 7070}, periodSeconds: 10, timeoutSeconds: 10, failureThreshold: 6}
          volumeMounts:
            - {name: run, mountPath: /data}
            - {name: scratch, mountPath: /tmp}
            - {name: code, mountPath: /env}
      volumes:
        - {name: run, persistentVolumeClaim: {claimName: run}}
        - {name: scratch, emptyDir: {}}
        - {name: code, configMap: {name: code}}
